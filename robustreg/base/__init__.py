"""What every model shares: input, formulas, results, tables, random draws and saving."""
