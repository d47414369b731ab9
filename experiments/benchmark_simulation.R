# Table 1's replicate as an R user would write it: coxph with tt(), then ccwc and clogit for 1, 2 and 3
# controls. Runs the given number of replicates of each of the six cells and prints seconds a replicate,
# elapsed and CPU. R has no implementation of Chen's estimator, so none is fitted.
suppressPackageStartupMessages({
  library(survival)
  library(Epi)
})

one_replicate <- function(beta, random, n = 200) {
  u1 <- runif(n, -1, 0)
  u2 <- runif(n, -1, 1)
  steady <- rexp(n) * exp(-beta * u2)
  growth <- 4 * beta * u1 * steady
  lifetime <- if (beta == 0) steady else steady * log1p(pmax(growth, -1)) / growth
  censoring <- if (random) runif(n) * pmin(1, abs(u1 + u2)) else 1
  cohort <- data.frame(id = seq_len(n), exit = pmin(lifetime, censoring), event = as.integer(lifetime <= censoring))
  estimates <- coef(coxph(Surv(exit, event) ~ tt(id), cohort, tt = function(id, t, ...) 4 * t * u1[id] + u2[id]))
  for (m in 1:3) {
    study <- ccwc(exit = exit, fail = event, controls = m, data = cohort, silent = TRUE)
    study$z <- 4 * study$Time * u1[study$Map] + u2[study$Map]
    estimates <- c(estimates, coef(clogit(Fail ~ z + strata(Set), study)))
  }
  estimates
}

each <- as.integer(commandArgs(trailingOnly = TRUE)[1])
set.seed(1)
invisible(suppressWarnings(one_replicate(1, FALSE)))
spent <- system.time(
  for (random in c(FALSE, TRUE)) for (beta in 0:2) for (r in seq_len(each)) {
    suppressWarnings(one_replicate(beta, random))
  }
)
cat(spent[["elapsed"]] / (6 * each), (spent[["user.self"]] + spent[["sys.self"]]) / (6 * each), "\n")
