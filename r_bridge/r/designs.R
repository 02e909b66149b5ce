# survey pastes the names in its formulas into source, so it only ever sees names of our own.
aliased <- function(design, columns) {
  aliases <- paste0(".fastew", seq_along(columns))
  design$variables <- setNames(design$variables[columns], aliases)
  design
}

make_design <- function(data, weights, strata, cluster, fpc) {
  column <- function(name) if (!is.null(name)) setNames(data[unlist(name)], paste0("stage", seq_along(name)))
  strata <- if (!is.null(strata)) data.frame(stage1 = interaction(column(strata), drop = TRUE))
  if (is.null(weights) && is.null(fpc)) weights <- rep(1, nrow(data))
  ids <- if (is.null(cluster)) ~1 else column(cluster)
  design <- survey::svydesign(ids, strata = strata, fpc = column(fpc), weights = weights,
                              data = data, nest = TRUE)
  design$call <- quote(svydesign())
  design
}

# A margin is list(entry = each row's level, numbered from 1; sizes = the levels' targets).
with_margins <- function(design, margins, adjust) {
  variables <- design$variables
  aliases <- paste0("m", seq_along(margins))
  entries <- lapply(margins, function(m) factor(m$entry, seq_along(m$sizes)))
  design$variables <- as.data.frame(setNames(entries, aliases))
  design <- adjust(design, aliases)
  design$variables <- variables
  design
}

rake_design <- function(design, margins) {
  with_margins(design, margins, function(design, aliases) {
    tables <- Map(function(m, name) setNames(data.frame(factor(seq_along(m$sizes)), m$sizes), c(name, "Freq")),
                  margins, aliases)
    formulas <- lapply(aliases, reformulate)
    if (length(margins) == 1) return(survey::postStratify(design, formulas[[1]], tables[[1]]))
    survey::rake(design, formulas, tables, control = list(maxit = 500, epsilon = 1e-13))
  })
}

calibrate_design <- function(design, margins, method, bounds, absolute) {
  with_margins(design, margins, function(design, aliases) {
    totals <- c(sum(margins[[1]]$sizes), unlist(lapply(margins, function(m) m$sizes[-1])))
    names(totals) <- colnames(model.matrix(reformulate(aliases), design$variables))
    # survey 4.1 cannot choose `compress` by itself for replicates that came with the data.
    survey::calibrate(design, reformulate(aliases), totals, calfun = method, bounds = bounds,
                      bounds.const = absolute, epsilon = 1e-12, maxit = 500, compress = FALSE)
  })
}

design_weights <- function(design) as.vector(weights(design))

replicate_design <- function(data, weights, replicates, scales, freedom) {
  design <- survey::svrepdesign(data = data, weights = weights, repweights = matrix(replicates, nrow(data)),
                                type = "other", scale = 1, rscales = scales, mse = TRUE)
  if (!is.null(freedom)) design$degf <- freedom
  design$call <- quote(svrepdesign())
  design
}

with_numbers <- function(design, column, values) {
  design$variables[[column]] <- values
  design
}

restricted <- function(design, inside) design[inside, ]

jackknife <- function(design) {
  survey::as.svrepdesign(design, type = if (design$has.strata) "JKn" else "JK1", mse = TRUE)
}

# The derivative of a raked mean: final weight times the residual of a final-weighted regression.
exact_raked_se <- function(design, raked, margins, column) {
  w <- design_weights(raked)
  y <- design$variables[[column]]
  z <- ifelse(is.na(y), 0, y - weighted.mean(y, w, na.rm = TRUE))
  se_of_total(design, w * lm.wfit(indicators_of(margins), z, w)$residuals / sum(w[!is.na(y)]))
}

indicators_of <- function(margins) {
  do.call(cbind, lapply(margins, function(m) outer(m$entry, seq_along(m$sizes), "==") + 0))
}

se_of_total <- function(design, u) as.vector(survey::SE(survey::svytotal(u / design_weights(design), design)))



given_replicates <- function(data, weights, columns, type, rho, scales) {
  options <- list(data = data, weights = data[[weights]], repweights = as.matrix(data[columns]),
                  type = type, mse = TRUE, rho = rho)
  if (type == "JK1") options$scale <- (length(columns) - 1) / length(columns)
  if (type == "other") options[c("scale", "rscales")] <- list(1, scales)
  suppressWarnings(do.call(survey::svrepdesign, options))
}

factor_replicates <- function(data, weights, columns) {
  survey::svrepdesign(data = data, weights = data[[weights]], repweights = as.matrix(data[columns]),
                      combined.weights = FALSE, type = "Fay", rho = 0.3, mse = TRUE)
}

# TIMSS's paired jackknife. A replicate doubles one half of a zone, and drops the other.
zone_replicates <- function(data, weights, zone, half, per_zone) {
  doubling <- function(mark) {
    sapply(unique(data[[zone]]), function(z) ifelse(data[[zone]] == z, 2 * (data[[half]] == mark), 1))
  }
  factors <- do.call(cbind, lapply(c(1, 0)[seq_len(per_zone)], doubling))
  survey::svrepdesign(data = data, weights = data[[weights]], repweights = factors,
                      combined.weights = FALSE, type = "other", scale = 1 / per_zone,
                      rscales = rep(1, ncol(factors)), mse = TRUE)
}

# Person-level margins on one factor, and the total of a number. `within` may be NULL.
calibrate_numbers <- function(data, factor, number, totals, method, within) {
  rows <- data.frame(f = data[[factor]], x = data[[number]], w = data$pw,
                     id = if (is.null(within)) seq_len(nrow(data)) else data[[within]])
  names(totals) <- colnames(model.matrix(~ 0 + f + x, rows))
  design <- survey::svydesign(~id, weights = ~w, data = rows)
  design_weights(survey::calibrate(design, ~ 0 + f + x, totals, calfun = method, epsilon = 1e-13,
                                   maxit = 500, aggregate.stage = if (!is.null(within)) 1))
}

# Each column of `x` is calibrated to its total. `homes` and the bounds on the weights may be NULL.
calibrate_columns <- function(x, weights, totals, method, homes, bounds) {
  names(x) <- names(totals) <- paste0("x", seq_along(x))
  design <- survey::svydesign(if (is.null(homes)) ~1 else data.frame(homes), weights = weights, data = x)
  design_weights(survey::calibrate(design, reformulate(names(x), intercept = FALSE), totals, calfun = method,
                                   epsilon = 1e-13, maxit = 500, aggregate.stage = if (!is.null(homes)) 1,
                                   bounds = if (is.null(bounds)) c(-Inf, Inf) else bounds,
                                   bounds.const = !is.null(bounds)))
}

response_weights <- function(data) {
  fit <- glm(answered ~ stype + api99, quasibinomial(), data, weights = pw / mean(pw),
             control = list(epsilon = 1e-12))
  as.vector(data$pw * data$answered / fitted(fit))
}

# Newton's method on the equations of Chen, Li and Wu (2020).
propensity_weights <- function(sample, reference) {
  own <- model.matrix(~ stype + api99, sample)
  other <- model.matrix(~ stype + api99, reference)
  beta <- c(qlogis(nrow(sample) / sum(reference$pw)), rep(0, ncol(own) - 1))
  for (iteration in 1:50) {
    chance <- as.vector(plogis(other %*% beta))
    information <- crossprod(other, other * reference$pw * chance * (1 - chance))
    beta <- beta + solve(information, colSums(own) - colSums(other * reference$pw * chance))
  }
  weights <- 1 / as.vector(plogis(own %*% beta))
  weights * sum(reference$pw) / sum(weights)
}
