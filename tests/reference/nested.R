# Synthetic providers within groups, and what lme4 makes of them. Run: Rscript tests/reference/nested.R
suppressMessages({library(lme4); library(jsonlite)})
set.seed(11)
providers <- 120
home <- rep(1:30, each = 4)
j <- rep(seq_len(providers), sample(25:55, providers, replace = TRUE))
d <- data.frame(provider = j, group = home[j], x = round(rnorm(length(j)), 1))
score <- 0.7 * d$x + rnorm(providers, 0, 0.45)[j] + rnorm(30, 0, 0.6)[d$group]
d$amount <- round(10 + score + rnorm(nrow(d), 0, 2), 1)
d$event <- rbinom(nrow(d), 1, plogis(score - 0.7))
write.csv(d, "tests/reference/nested.csv", row.names = FALSE, quote = FALSE)

# Each provider's and each group's result on all the patients.
describe <- function(m) {
  effects <- ranef(m)
  common <- fixef(m)[1] + fixef(m)[2] * d$x
  result <- function(level) mean(family(m)$linkinv(common + level))
  spreads <- sapply(VarCorr(m), attr, "stddev")
  list(provider_sd = spreads[[1]], group_sd = spreads[[2]],
       providers = sapply(effects$provider[, 1] + effects$group[home, 1], result),
       groups = sapply(effects$group[, 1], result))
}
right <- "~ x + (1 | provider) + (1 | group)"
out <- list(amount = describe(lmer(paste("amount", right), d)),
            event = describe(glmer(paste("event", right), d, binomial)))
write(toJSON(out, digits = 6, auto_unbox = TRUE), "tests/reference/nested.json")
