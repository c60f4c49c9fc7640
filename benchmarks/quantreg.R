# Median seconds for one task of quantreg. Arguments: task, data file, rows, columns, repeats, draws.
suppressMessages(library(quantreg))
args <- commandArgs(TRUE)
task <- args[1]
size <- as.integer(args[3:6])
data <- matrix(readBin(args[2], "double", size[1] * (size[2] + 1)), size[1])
y <- data[, 1]
x <- data[, -1, drop = FALSE]
set.seed(0)
if (task == "pwxy") start <- rq.fit(x, y, method = "fn")$coefficients
if (task == "anowar") {
  z <- x[, -1]
  full <- suppressWarnings(rq(y ~ z))
  null <- suppressWarnings(rq(y ~ 1))
}
work <- switch(task,
  pwxy = function() boot.rq(x, y, tau = 0.5, R = size[4], bsmethod = "pwxy", coef = start),
  anowar = function() anova(full, null, test = "anowar", R = size[4]),
  function() rq.fit(x, y, tau = 0.5, method = task)
)
times <- replicate(size[3] + 1, {
  start <- Sys.time()
  suppressWarnings(work())
  as.numeric(Sys.time() - start, units = "secs")
})
cat("\n", median(times[-1]))
