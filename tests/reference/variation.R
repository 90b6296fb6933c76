# Makes variation_*.csv and variation.json, all synthetic. From this folder: Rscript variation.R
suppressMessages({library(metafor); library(lme4); library(nnet); library(jsonlite)})
set.seed(5)
half_t <- function(tau) dt(tau / 2.5, 3, log = TRUE)
normalise <- function(log_density) proportions(exp(log_density - max(log_density)))

# Providers. Counts are whole so that lme4 accepts them.
J <- 40
p <- data.frame(provider = sprintf("P%02d", 1:J), staff = round(rlnorm(J, 2, 0.4), 2),
                public = rbinom(J, 1, 0.5), ess = sample(20:120, J, TRUE))
p$events <- rbinom(J, p$ess, plogis(-1.6 - 0.08 * p$staff + 0.5 * p$public + rnorm(J, 0, 0.45)))
p$estimate <- p$events / p$ess
p$se <- round(sqrt(0.13 / p$ess), 5)
p$region <- sample(c("east", "north", "west"), J, TRUE, c(0.5, 0.3, 0.2))
ends <- unname(quantile(p$staff, c(0.025, 0.975)))

tight <- list(tol = 1e-12, tau2.max = 1)
pm <- rma(estimate, sei = se, data = p, method = "PM", control = tight)
spread <- list(q = pm$QE, p_value = pm$QEp, tau = sqrt(pm$tau2), mean = pm$beta[1], shrunken = blup(pm)$pred,
               interval = unname(confint(pm, control = tight)$random["tau", 2:3]))

# The normal posterior: metafor's fit and restricted likelihood at each tau, times the prior.
shares <- proportions(table(p$region))
contrasts <- rbind(c(0, diff(ends), 0, 0, 0), c(0, 0, 1, 0, 0), t(sapply(1:3, function(k) {
  change <- -shares / (1 - shares[k]); change[k] <- 1; c(0, 0, 0, change[2:3])
})))
mods <- ~ staff + public + region
taus <- seq(0.00025, 0.2, 0.0005)
fits <- lapply(taus, function(tau) rma(estimate, sei = se, mods = mods, data = p, tau2 = tau^2))
mass <- normalise(sapply(fits, logLik) + half_t(taus))
means <- sapply(fits, function(fit) contrasts %*% fit$beta)
sds <- sapply(fits, function(fit) sqrt(diag(contrasts %*% fit$vb %*% t(contrasts))))
below <- function(k, at) sum(mass * pnorm(at, means[k, ], sds[k, ]))
end <- function(share) sapply(1:5, function(k) uniroot(function(at) below(k, at) - share, c(-1, 1), tol = 1e-10)$root)
reml <- rma(estimate, sei = se, mods = mods, data = p)
normal <- list(difference = c(means %*% mass), sd = sqrt(c((sds^2 + means^2) %*% mass - (means %*% mass)^2)),
               lower = end(0.025), upper = end(0.975), negative = sapply(1:5, below, 0),
               tau = approx(cumsum(mass), taus + 0.00025, c(0.5, 0.025, 0.975), ties = min)$y,
               reml = c(contrasts %*% reml$beta))

# The binomial posterior: lme4's likelihood, by 15-point quadrature, on a grid of tau and coefficients.
form <- cbind(events, ess - events) ~ staff + public + (1 | provider)
ml <- glmer(form, p, binomial, nAGQ = 15)
deviance_at <- glmer(form, p, binomial, nAGQ = 15, devFunOnly = TRUE)
steps <- as.matrix(expand.grid(rep(list(seq(-6, 6, 1)), 3)))
betas <- t(fixef(ml) + t(chol(as.matrix(vcov(ml)))) %*% t(steps[rowSums(steps^2) <= 42, ]))
grid <- do.call(rbind, lapply(seq(0.025, 1.3, 0.05), cbind, betas))
mass <- normalise(-apply(grid, 1, deviance_at) / 2 + half_t(grid[, 1]))
centre <- colSums(mass * grid)
x <- model.matrix(~ staff + public, p)
z <- seq(-5, 5, 0.125)
drawn <- sapply(sample(nrow(grid), 20000, TRUE, mass), function(row) {
  logits <- outer(c(x %*% grid[row, -1]), grid[row, 1] * z, "+")
  weight <- t(t(p$events * logits - p$ess * log1p(exp(logits))) - z^2 / 2)
  own <- logits[cbind(1:J, max.col(weight - log(rexp(length(weight))), "first"))]
  at <- function(k, value) mean(plogis(own + (value - x[, k]) * grid[row, k + 1]))
  c(at(2, ends[2]) - at(2, ends[1]), at(3, 1) - at(3, 0))
})
binomial_model <- list(mean = unname(centre), sd = unname(sqrt(colSums(mass * grid^2) - centre^2)),
                       difference = rowMeans(drawn), difference_sd = apply(drawn, 1, sd))

# Patients of the first 20 providers, for the hierarchical model and the multinomial weights.
d <- p[rep(1:20, each = 40), c("provider", "staff", "public")]
shift <- function(sd) rep(rnorm(20, 0, sd), each = 40)
d$x1 <- round(rnorm(800) + shift(0.4), 2)
d$x2 <- rbinom(800, 1, plogis(shift(0.6)))
risk <- -0.3 + 0.8 * d$x1 - 0.5 * d$x2 - 0.08 * d$staff + 0.6 * d$public + shift(0.5)
d$event <- rbinom(800, 1, plogis(risk))
d$score <- round(risk + rnorm(800), 2)
logistic <- glmer(event ~ x1 + x2 + staff + public + (1 | provider), d, binomial)
linear <- lmer(score ~ x1 + x2 + staff + public + (1 | provider), d)
everyone_at <- function(value) mean(sapply(1:20, function(j) mean(predict(
  logistic, transform(d, provider = p$provider[j], staff = p$staff[j], public = value), type = "response"))))
hierarchical <- list(event = everyone_at(1) - everyone_at(0), event_z = coef(summary(logistic))["public", 3],
                     score = unname(coef(summary(linear))["public", 1:2]))

group <- factor(d$provider)
own <- fitted(multinom(group ~ x1 + x2, d, trace = FALSE, maxit = 1000, reltol = 1e-12))[cbind(1:800, group)]
columns <- as.matrix(d[c("x1", "x2")])
gaps <- function(w) t(t(rowsum(w * columns, group) / c(rowsum(w, group))) - colMeans(columns))
before <- gaps(rep(1, 800))
slopes <- coef(lm(score ~ x1 + x2 + group, d))[2:3]
judge <- function(w) list(
  imbalance_reduction = 1 - sum(sqrt(mahalanobis(gaps(w), c(0, 0), cov(before)))) /
    sum(sqrt(mahalanobis(before, c(0, 0), cov(before)))),
  bias_reduction = 1 - sum(abs(gaps(w) %*% slopes)) / sum(abs(before %*% slopes)),
  design_effect = 800 / sum(rowsum(w, group)^2 / rowsum(w^2, group)))
weights <- list(whole = judge(1 / own), truncated = judge(pmin(1 / own, quantile(1 / own, 0.7, type = 1))))

write.csv(p, "variation_providers.csv", row.names = FALSE, quote = FALSE)
write.csv(d[-(2:3)], "variation_patients.csv", row.names = FALSE, quote = FALSE)
write_json(list(spread = spread, normal = normal, binomial = binomial_model, hierarchical = hierarchical,
                weights = weights), "variation.json", auto_unbox = TRUE, digits = I(10), pretty = TRUE)
