# Formulas are assembled from symbols, so that a column's name is never parsed.
formula_of <- function(response, terms) {
  join <- function(operator, parts) Reduce(function(a, b) call(operator, a, b), parts)
  right <- join("+", c(list(1), lapply(terms, function(term) join(":", lapply(term, as.name)))))
  eval(if (is.null(response)) call("~", right) else call("~", as.name(response), right))
}

# A tight epsilon blinds glm to aliased columns, so lm finds them first.
fit_model <- function(data, response, terms, family, weights, epsilon) {
  frame <- do.call(model.frame, list(formula_of(response, terms), data, weights = weights,
                                     drop.unused.levels = TRUE))
  full <- model.matrix(attr(frame, "terms"), frame)
  kept <- !is.na(lm.fit(full, full[, 1])$coefficients)
  x <- full[, kept, drop = FALSE]
  y <- model.response(frame)
  w <- model.weights(frame)
  if (family == "linear") return(list(fit = lm(y ~ 0 + x, weights = w), kept = kept))
  fit <- glm(y ~ 0 + x, quasibinomial(), weights = w, control = glm.control(epsilon, maxit = 200))
  # glm's covariance uses the weights of the iteration before last, so settle those too.
  settled <- glm(y ~ 0 + x, quasibinomial(), weights = w, start = coef(fit))
  list(fit = fit, settled = settled, kept = kept)
}

coefficient_table <- function(data, response, terms, family, weights, epsilon) {
  model <- fit_model(data, response, terms, family, weights, epsilon)
  kept <- model$kept
  covariance <- matrix(NA_real_, length(kept), length(kept))
  covariance[kept, kept] <- if (family == "linear") vcov(model$fit) else vcov(model$settled, dispersion = 1)
  coefficients <- replace(rep(NA_real_, length(kept)), kept, coef(model$fit))
  list(names = names(kept), coef = coefficients, cov = as.vector(covariance))
}

# The weights and plug-in variance of Lee (2026), record by record, with dense matrices.
paper_weights <- function(sample, cells, sizes, response, terms, family, base, z, epsilon) {
  n <- nrow(sample)
  d <- base / mean(base)
  model <- fit_model(sample, response, terms, family, d, epsilon)
  kept <- model$kept
  x <- model.matrix(formula_of(NULL, terms), sample)[, kept, drop = FALSE]
  x_pop <- model.matrix(formula_of(NULL, terms), cells)[, kept, drop = FALSE]
  q <- sizes / sum(sizes)
  at <- function(rows) {
    eta <- drop(rows %*% coef(model$fit))
    if (family == "linear") return(list(p = eta, v = 1, slope = 0))
    list(p = plogis(eta), v = dlogis(eta), slope = dlogis(eta) * (1 - 2 * plogis(eta)))
  }
  own <- at(x)
  pop <- at(x_pop)
  information <- crossprod(x, x * d * own$v) / n
  w <- drop(x %*% solve(information, crossprod(x_pop, q * pop$v)))
  a <- mean(d * w)
  theta <- mean(d * w * z) / a

  # T moves with the weights' coefficients along r, and those move with beta and with pi.
  r <- solve(information, colMeans(x * d * (z - theta)) / a)
  b_beta <- crossprod(x_pop, q * pop$slope * drop(x_pop %*% r)) -
    colMeans(x * d * own$slope * w * drop(x %*% r))
  b_pi <- -drop(x %*% r) * own$v * w
  through_beta <- drop(x %*% solve(information, b_beta)) * (sample[[response]] - own$p)
  psi <- d * (w * (z - theta) / a + through_beta + b_pi - mean(d * b_pi))
  list(weights = d * w, estimate = theta, influence = psi, variance = mean(psi^2),
       model_estimate = sum(q * pop$p))
}

floored <- function(weights, base) {
  factors <- weights / base
  base * ifelse(factors > 0, factors, min(factors[factors > 0]))
}



# Each record's influence on a mean after the model, the floor and a rake. `raked` has the final
# weights, and `margins` the indicators of the rake's levels.
chain_influence <- function(sample, cells, sizes, response, terms, family, base, z, epsilon, raked,
                            margins) {
  of_outcome <- function(z) paper_weights(sample, cells, sizes, response, terms, family, base, z, epsilon)
  raw <- of_outcome(z)$weights
  direct <- raked * lm.wfit(margins, z, raked)$residuals / sum(raked)
  # The floored records follow the one with the smallest positive factor, and pass their part to it.
  factors <- raw / base
  lowest <- which.min(ifelse(factors > 0, factors, Inf))
  passed <- ifelse(factors > 0, direct, 0)
  passed[lowest] <- passed[lowest] + sum(direct[factors <= 0])
  direct - passed + of_outcome(ifelse(factors > 0, passed * sum(raw) / raw, 0))$influence / length(z)
}

exact_chain_se <- function(design, raked, margins, cells, response, terms, family, outcome, epsilon) {
  sample <- design$variables
  for (name in unique(unlist(terms))) {
    sample[[name]] <- droplevels(as.factor(sample[[name]]))
    cells[[name]] <- factor(as.character(cells[[name]]), levels(sample[[name]]))
  }
  u <- chain_influence(sample, cells, cells$n, response, terms, family, design_weights(design),
                       sample[[outcome]], epsilon, design_weights(raked), indicators_of(margins))
  se_of_total(design, u)
}
