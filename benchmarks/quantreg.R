# Serves timings of quantreg and robustbase.
# Arguments: the data file, its rows and its columns, of which the first is the response.
# Each line of input is a task and a count. It is run once, and answered with a line.
suppressMessages(library(quantreg))
args <- commandArgs(TRUE)
size <- as.integer(args[2:3])
data <- matrix(readBin(args[1], "double", size[1] * size[2]), size[1])
y <- data[, 1]
x <- data[, -1, drop = FALSE]
z <- x[, -1]
taus <- 1:19 / 20
set.seed(0)

delayedAssign("start", rq.fit(x, y, method = "fn")$coefficients)
delayedAssign("full", rq(y ~ z))
delayedAssign("null", rq(y ~ 1))
# For a panel, the first column of x numbers the units from 1.
delayedAssign("sparse", {
  units <- new("matrix.csr", ra = rep(1, size[1]), ja = as.integer(x[, 1]), ia = 1:(size[1] + 1L),
               dimension = as.integer(c(size[1], max(x[, 1]))))
  cbind(units, SparseM::as.matrix.csr(z))
})

run <- function(task, count) switch(task,
  # Not through boot.rq, which makes 200 such draws whatever its R says.
  pwxy = stopifnot(nrow(boot.rq.pwxy(x, y, 0.5, start, R = count)$B) == count),
  anowar = anova(full, null, test = "anowar", R = count),
  process = rq(y ~ z, tau = taus, method = "pfnb"),
  kernel = summary(rq(y ~ z, tau = taus, method = "fn"), se = "ker"),
  sfn = stopifnot(rq.fit.sfn(sparse, y, tau = 0.5, control = list(tmpmax = 20 * ncol(sparse)))$ierr == 0),
  # The response is censored below at zero.
  powell = summary(crq(Curv(y, rep(0, size[1]), ctype = "left") ~ z, taus = 0.5, method = "Powell"), R = count),
  # The first column of x marks the events.
  penghuang = summary(crq(survival::Surv(y, x[, 1]) ~ z, method = "PengHuang"), taus = c(0.25, 0.5), R = count),
  # The first column of x is the endogenous regressor, and the others are all the exogenous variables.
  ivgrid = for (tau in 1:9 / 10) for (a in seq(0, sd(y) / 2, length.out = count)) rq.fit(z, y - a * x[, 1], tau, "fn"),
  lmrob = summary(robustbase::lmrob(y ~ z)),
  rq.fit(x, y, tau = 0.5, method = task)
)

input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  words <- strsplit(line, " ")[[1]]
  invisible(capture.output(result <- suppressWarnings(run(words[1], as.integer(words[2])))))
  cat("done\n")
  flush(stdout())
}
