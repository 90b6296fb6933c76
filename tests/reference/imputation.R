# Makes imputation_patients.csv (synthetic) and imputation_results.csv, with mice 3.15.
# Run from this folder: Rscript imputation.R
suppressMessages(library(mice))
set.seed(25)
providers <- 10
d <- data.frame(provider = rep(seq_len(providers), each = 200))
n <- nrow(d)
age <- rnorm(n, rnorm(providers, 0, 0.3)[d$provider])
severity <- 0.3 * age + rnorm(n, rnorm(providers, 0, 0.3)[d$provider])
state <- findInterval(severity, c(0.6, 1.6)) + 1
d$age <- round(70 + 12 * age)
d$state <- factor(c("a", "d", "u")[state])
d$died <- rbinom(n, 1, plogis(-2 + 0.6 * age + c(0, 1.3, 2.6)[state] + 0.7 * (d$provider == 1)))
# Three providers leave many blank, and the third does so mostly for its dead.
blank <- ifelse(d$provider <= 2, 0.4, ifelse(d$provider == 3, 0.2 + 0.4 * d$died, 0.1))
d$age[runif(n) < blank] <- NA
d$state[runif(n) < blank] <- NA
write.csv(d, "imputation_patients.csv", row.names = FALSE, quote = FALSE, na = "")

# Slopes within providers, and then one level at which expected equals observed.
expected <- function(filled) {
  slopes <- coef(glm(died ~ age + state + provider, binomial, filled))[2:4]
  score <- drop(model.matrix(~ age + state, filled)[, -1] %*% slopes)
  tapply(fitted(glm(died ~ 1, binomial, filled, offset = score)), filled$provider, sum)
}
d$provider <- factor(d$provider)
imputed <- mice(d, m = 100, printFlag = FALSE)
totals <- sapply(complete(imputed, "all"), expected)
found <- data.frame(provider = seq_len(providers), expected = rowMeans(totals), sd = apply(totals, 1, sd))
write.csv(round(found, 4), "imputation_results.csv", row.names = FALSE, quote = FALSE)
