# Synthetic patients, and what lme4, glm and nnet make of them. Run: Rscript tests/reference/models.R
suppressMessages({library(lme4); library(nnet); library(jsonlite)})
set.seed(4)
sizes <- sample(20:45, 24, replace = TRUE)
j <- rep(seq_along(sizes), sizes)
n <- length(j)
d <- data.frame(provider = sprintf("P%02d", j), x1 = round(rnorm(n) + rnorm(24, 0, 0.4)[j], 2),
                x2 = round(50 + 10 * rnorm(n)), g = rbinom(n, 1, 0.45))
score <- 0.8 * d$x1 - 0.03 * (d$x2 - 50) + rnorm(24, 0, 0.7)[j] + d$g * (0.3 + rnorm(24, 0, 0.9)[j])
d$amount <- round(10 + score + rnorm(n), 2)
d$event <- rbinom(n, 1, plogis(score - 0.8))
d$event[j == 1] <- 0
d$event[j == 2] <- 1
write.csv(d, "tests/reference/models.csv", row.names = FALSE, quote = FALSE)

describe <- function(m) {
  effects <- ranef(m, condVar = TRUE)$provider
  list(coefficients = unname(fixef(m)), covariance = unname(as.matrix(vcov(m, use.hessian = FALSE))),
       effect_covariance = unname(VarCorr(m)$provider[, , drop = FALSE]), modes = unname(as.matrix(effects)),
       mode_covariances = aperm(attr(effects, "postVar"), c(3, 1, 2)), residual_variance = sigma(m)^2,
       deviance = -2 * as.numeric(logLik(m)))
}
out <- list()
for (q in 1:2) {
  right <- paste("~ x1 + x2 + g +", c("(1 | provider)", "(1 + g | provider)")[q])
  for (reml in c(TRUE, FALSE)) {
    m <- lmer(paste("amount", right), d, REML = reml, control = lmerControl(optimizer = "bobyqa"))
    out[[paste0(if (reml) "reml" else "ml", q)]] <- describe(m)
  }
  m <- glmer(paste("event", right), d, binomial, control = glmerControl("bobyqa", tolPwrss = 1e-12))
  out[[paste0("laplace", q)]] <- suppressWarnings(describe(m))
}

tight <- glm.control(epsilon = 1e-12)
plain <- glm(event ~ x1 + x2 + g, binomial, d, control = tight)
expected <- as.vector(tapply(fitted(plain), j, sum))
limits <- mapply(function(o, e) poisson.test(o, e)$conf.int, tapply(d$event, j, sum), expected)
out$glm <- list(coefficients = unname(coef(plain)), covariance = unname(vcov(plain)), expected = expected,
                lower = unname(limits[1, ]), upper = unname(limits[2, ]))
fixed <- glm(event ~ 0 + provider + x1 + x2 + g, binomial, d[j > 2, ], control = tight)
out$provider_glm <- list(coefficients = unname(coef(fixed)), se = unname(sqrt(diag(vcov(fixed)))))

assignment <- multinom(provider ~ x1 + scale(x2) + g, d, maxit = 2000, reltol = 1e-14, trace = FALSE)
out$multinom <- list(own = fitted(assignment)[cbind(seq_len(n), j)])
write_json(out, "tests/reference/models.json", digits = I(7), auto_unbox = TRUE)
