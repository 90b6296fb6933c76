# Writes weights_patients.csv (synthetic) and weights_results.csv. Run from this folder: Rscript weights.R
library(quadprog)
set.seed(11)
sizes <- c(32, 41, 55, 36, 70, 48)
provider <- rep(seq_along(sizes), sizes)
n <- length(provider)
data <- data.frame(
  provider,
  x1 = round(rnorm(n, c(-0.4, 0, 0.3, 2.3, -0.2, 0.1)[provider]), 3),
  x2 = round(rexp(n), 3),
  c1 = sample(c("a", "b", "c"), n, TRUE, c(0.55, 0.35, 0.1))
)
data$c1[provider == 2 & data$c1 == "c"] <- "a"
data$x1[provider == 4] <- pmax(data$x1[provider == 4], 0.9)
data$y <- round(data$x1 - data$x2 + (data$c1 == "c") + provider / 5 + rnorm(n), 3)
write.csv(data, "weights_patients.csv", row.names = FALSE, quote = FALSE)

x <- cbind(data$x1, data$x2, outer(data$c1, c("a", "b", "c"), "=="))
x <- scale(x) * sqrt(n / (n - 1))
rows <- split(seq_len(n), provider)

sbw <- function(z, tolerance) {
  m <- nrow(z)
  bounds <- c(1, rep(-tolerance, 2 * ncol(z)), rep(0, m))
  tryCatch(solve.QP(diag(m), rep(0, m), cbind(1, z, -z, diag(m)), bounds, 1)$solution, error = function(e) rep(NA, m))
}
penalized <- function(z, penalty) {
  m <- nrow(z)
  solve.QP(z %*% t(z) + penalty * m * diag(m), rep(0, m), cbind(1, diag(m)), c(1, rep(0, m)), 1)$solution
}
each <- function(solver) unlist(lapply(rows, solver))
means <- function(w) as.vector(tapply(w * data$y, provider, sum))

# Level c is a null case in provider 2, so layered leaves it to the model.
layered <- each(function(i) {
  w <- sbw(x[i, 1:4], 0.02)
  if (anyNA(w)) penalized(x[i, 1:4], 0.003) else w
})
model <- lm(data$y ~ 0 + factor(provider) + x, weights = pmax(layered, 0) * sizes[provider])
results <- data.frame(
  provider = seq_along(sizes),
  sbw = means(each(function(i) sbw(x[i, ], 0.02))),
  penalized = means(each(function(i) penalized(x[i, ], 0.001))),
  layered = coef(model)[seq_along(sizes)]
)
write.csv(round(results, 9), "weights_results.csv", row.names = FALSE, quote = FALSE)
