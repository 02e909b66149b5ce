# One weighting step, redone from its incoming weights and its matrix.
independent <- function(x, rows) {
  x <- matrix(x, rows)
  sort(with(qr(x, tol = 1e-9), pivot[seq_len(rank)]))
}

redo_calibration <- function(x, incoming, totals, method, bounds, absolute, households) {
  kept <- independent(x, length(incoming))
  x <- matrix(x, length(incoming))[, kept, drop = FALSE]
  rows <- data.frame(id = if (is.null(households)) seq_along(incoming) else households, w = incoming)
  rows$x <- x
  design <- survey::svydesign(~id, weights = ~w, data = rows)
  totals <- setNames(totals[kept], colnames(model.matrix(~ 0 + x, rows)))
  design_weights(survey::calibrate(design, ~ 0 + x, totals, calfun = method, bounds = bounds,
                                   bounds.const = absolute, epsilon = 1e-11, maxit = 500,
                                   aggregate.stage = if (!is.null(households)) 1))
}

redo_nonresponse <- function(x, incoming, responded, classes) {
  if (classes) return(incoming * responded * ave(incoming, x) / pmax(ave(incoming * responded, x), 1e-300))
  x <- matrix(x, length(incoming))[, independent(x, length(incoming)), drop = FALSE]
  fit <- glm.fit(x, responded, incoming / mean(incoming), family = quasibinomial(),
                 control = list(epsilon = 1e-12, maxit = 200))
  incoming * responded / fit$fitted.values
}

redo_equivalent <- function(x, incoming, y, answered, x_pop, shares, penalty, logistic) {
  kept <- sort(c(which(penalty > 0 & is.finite(penalty)),
                 which(penalty == 0)[independent(matrix(x, length(y))[, penalty == 0], length(y))]))
  x <- matrix(x, length(y))[, kept, drop = FALSE]
  x_pop <- matrix(x_pop, length(shares))[, kept, drop = FALSE]
  d <- answered * incoming / mean(incoming)
  slope <- function(eta) if (logistic) dlogis(eta) else 1 + 0 * eta
  beta <- rep(0, length(kept))
  for (iteration in 1:30) {
    eta <- drop(x %*% beta)
    information <- crossprod(x, x * d * slope(eta)) + diag(penalty[kept], length(kept))
    score <- crossprod(x, d * (y - if (logistic) plogis(eta) else eta)) - penalty[kept] * beta
    beta <- beta + solve(information, score, tol = 0)
  }
  gradient <- crossprod(x_pop, shares * slope(drop(x_pop %*% beta)))
  incoming * drop(x %*% solve(information, gradient, tol = 0))
}
