penalised_fit <- function(sample, response, terms, group, sd, family) {
  sample$.pooled <- model.matrix(~ 0 + sample[[group]])
  penalty <- list(.pooled = list(diag(ncol(sample$.pooled)), sp = 1 / sd^2))
  fit <- mgcv::gam(formula_of(response, c(terms, ".pooled")), data = sample, paraPen = penalty,
                   family = if (family == "logistic") binomial() else gaussian(),
                   control = list(epsilon = 1e-12))
  as.vector(coef(fit))
}

mixed_fit <- function(sample, cells, sizes, response, terms, pooled, family) {
  formula <- formula_of(response, terms)
  for (term in pooled) {
    formula[[3]] <- call("+", formula[[3]], call("(", call("|", 1, formula_of(NULL, list(term))[[2]][[3]])))
  }
  fit <- suppressMessages(
    if (family == "logistic") lme4::glmer(formula, sample, binomial) else lme4::lmer(formula, sample)
  )
  sd <- vapply(pooled, function(term) sqrt(lme4::VarCorr(fit)[[paste(term, collapse = ":")]][1]), 0)
  predicted <- predict(fit, cells, type = "response", allow.new.levels = TRUE)
  list(sd = c(sd, if (family == "linear") sigma(fit)), estimate = weighted.mean(predicted, sizes))
}
