# Makes kinds_patients.csv (synthetic) and kinds_results.csv. Run from this folder: Rscript kinds.R
# The medpar values need medpar.csv from ../../../shared/data.
suppressMessages({library(survival); library(MASS); library(cmprsk); library(lme4)})
set.seed(14)
sizes <- c(40, 55, 70, 90, 60, 85)
d <- data.frame(provider = rep(seq_along(sizes), sizes))
n <- nrow(d)
d$x1 <- round(rnorm(n, d$provider / 6), 2)
d$c1 <- sample(c("a", "b", "c"), n, TRUE)
score <- 0.5 * d$x1 + 0.4 * (d$c1 == "b") + c(-0.5, 0, 0.6, 0.2, -0.2, 0.1)[d$provider]
# Whole days, so that events tie with each other and with censorings.
event <- ceiling(rweibull(n, 0.8, 60 * exp(-score)))
other <- ceiling(rexp(n, 1 / 90))
lost <- ceiling(rexp(n, 1 / 80))
d$time <- pmin(event, other, lost)
d$status <- ifelse(event == d$time, 1, ifelse(other == d$time, 2, 0))
d$whole_time <- pmin(event, other)
d$whole_status <- ifelse(event <= other, 1, 2)
d$days <- sample(1:9, n, TRUE)
d$count <- rnbinom(n, size = 1.5, mu = 0.2 * d$days * exp(score))
write.csv(d, "kinds_patients.csv", row.names = FALSE, quote = FALSE)

found <- list()
h <- 30
d$p <- factor(d$provider)
d$t <- pmin(d$time, h)
d$e <- as.integer(d$status == 1 & d$time <= h)
by_provider <- function(f) sapply(levels(d$p), function(j) f(j))
exact <- coxph.control(eps = 1e-11)

curves <- survfit(Surv(time, status == 1) ~ p, d)
found$kaplan_meier <- 1 - summary(curves, times = h)$surv
found$restricted_mean <- summary(curves, rmean = h)$table[, "rmean"]
found$aalen_johansen <- summary(survfit(Surv(time, factor(status)) ~ p, d), times = h)$pstate[, 2]

levels_fit <- coxph(Surv(t, e) ~ x1 + c1 + p, d, ties = "breslow", control = exact)
on_cohort <- function(j) survfit(levels_fit, newdata = transform(d, p = factor(j, levels(p))))
found$cox <- by_provider(function(j) 1 - mean(summary(on_cohort(j), times = h)$surv))
found$cox_restricted_mean <- by_provider(function(j) mean(summary(on_cohort(j), rmean = h)$table[, "rmean"]))
patient <- summary(survfit(levels_fit, data.frame(x1 = 1, c1 = "b", p = factor(levels(d$p)))), times = h)
found$cox_patient <- 1 - c(patient$surv)
found$cox_patient_se <- c(patient$std.err)

stratified <- coxph(Surv(t, e) ~ x1 + c1 + strata(p), d, ties = "breslow", control = exact)
d$score <- c(model.matrix(~ x1 + c1, d)[, -1] %*% coef(stratified))
baseline <- basehaz(coxph(Surv(t, e) ~ offset(score - mean(score)), d, ties = "breslow"), centered = FALSE)
expected <- exp(d$score) * c(0, baseline$hazard)[findInterval(d$t, baseline$time) + 1]
found$expected <- tapply(expected * sum(d$e) / sum(expected), d$p, sum)
found$zph <- cox.zph(stratified, transform = "km", global = FALSE)$table[, "chisq"]

fine_gray <- function(time, status) {
  x <- model.matrix(~ x1 + c1 + p, d)[, -1]
  fit <- crr(pmin(time, h), ifelse(time <= h, status, 0), x, gtol = 1e-12, maxiter = 50)
  by_provider(function(j) {
    x <- model.matrix(~ x1 + c1 + p, transform(d, p = factor(j, levels(p))))[, -1]
    mean(tail(predict(fit, x), 1)[, -1])
  })
}
found$fine_gray <- fine_gray(d$time, d$status)
found$fine_gray_uncensored <- fine_gray(d$whole_time, d$whole_status)

counts <- function(name, data, covariates) {
  model <- function(more) as.formula(paste("count ~ offset(log(days)) +", covariates, more))
  tight <- glm.control(1e-12, 100)
  rates <- function(fit) sapply(levels(data$p), function(j) {
    sum(predict(fit, transform(data, p = factor(j, levels(p))), type = "response")) / sum(data$days)
  })
  overdispersed <- glm.nb(model("+ p"), data, control = tight)
  values <- list(
    expected = tapply(fitted(glm(model(""), poisson, data, control = tight)), data$p, sum),
    poisson = rates(glm(model("+ p"), poisson, data, control = tight)),
    negative_binomial = rates(overdispersed),
    theta = overdispersed$theta,
    theta_without_providers = glm.nb(model(""), data, control = tight)$theta
  )
  setNames(values, paste0(name, "_", names(values)))
}
found <- c(found, counts("count", d, "x1 + c1"))
family <- negative.binomial(found$count_theta)
mixed <- glmer(count ~ offset(log(days)) + x1 + c1 + (1 | p), d, family, control = glmerControl(tolPwrss = 1e-12))
found$count_random_intercept <- ranef(mixed)$p[, 1]

medpar <- read.csv("../../../shared/data/medpar.csv", colClasses = c(provnum = "character"))
medpar <- transform(medpar, count = los, days = 1, p = factor(provnum))
found <- c(found, counts("medpar", medpar, "hmo + white + age80 + factor(type)"))

table <- data.frame(name = rep(names(found), lengths(found)), value = signif(unlist(found), 10))
write.csv(table, "kinds_results.csv", row.names = FALSE, quote = FALSE)
