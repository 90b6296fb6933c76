# Prints the tau and interval in tests/acceptance/test_ist.py: Rscript ist_tau.R PATH/TO/ist_reference.csv
suppressMessages(library(metafor))
tight <- list(tol = 1e-12, tau2.max = 1)
fit <- rma(penalized, sei = penalized_se, data = read.csv(commandArgs(TRUE)[1]), method = "PM", control = tight)
print(c(sqrt(fit$tau2), confint(fit, control = tight)$random["tau", 2:3]), digits = 8)
