# Each function prepares its data, and returns the function that is timed.
suppressMessages(library(survey))
control <- list(maxit = 100, epsilon = 1e-7)
variables_of <- function(cells) setdiff(names(cells), "n")
formulas_of <- function(cells) lapply(variables_of(cells), reformulate)
margins_of <- function(cells) {
  lapply(variables_of(cells), function(name) aggregate(list(Freq = cells$n), cells[name], sum))
}

job <- function(records, cells) {
  margins <- margins_of(cells)
  function() {
    fit <- glm(reformulate(variables_of(cells), "y"), binomial, records, x = TRUE)
    x_pop <- model.matrix(reformulate(variables_of(cells)), cells)
    gradient <- crossprod(x_pop, cells$n * dlogis(x_pop %*% coef(fit)))
    w <- drop(fit$x %*% solve(crossprod(fit$x, fit$x * dlogis(fit$linear.predictors)), gradient))
    w[w <= 0] <- min(w[w > 0])
    w <- w * sum(cells$n) / sum(w)
    raked <- rake(svydesign(~1, weights = w, data = records), formulas_of(cells), margins, control)
    svymean(~y, raked)
    as.vector(weights(raked))
  }
}

bootstrap <- function(records, cells) {
  margins <- margins_of(cells)
  design <- svydesign(~1, weights = rep(sum(cells$n) / nrow(records), nrow(records)), data = records)
  function() {
    replicates <- as.svrepdesign(design, type = "subbootstrap", replicates = 200)
    raked <- rake(replicates, formulas_of(cells), margins, control)
    as.vector(weights(raked, "analysis")[, 1])
  }
}

multilevel <- function(records, cells, collapsed) {
  terms <- ~ male + (1 | state) + (1 | eth) + (1 | age) + (1 | educ)
  records$no <- 1 - records$y
  if (collapsed) records <- aggregate(records[c("y", "no")], records[variables_of(cells)], sum)
  function() {
    fit <- lme4::glmer(update(terms, if (collapsed) cbind(y, no) ~ . else y ~ .), records, binomial)
    weighted.mean(predict(fit, cells, type = "response"), cells$n)
  }
}

replicate_mean <- function(records) {
  design <- survey::svrepdesign(data = records, weights = ~d, repweights = "^rep[0-9]+",
                                type = "Fay", rho = 0.5, mse = TRUE)
  function() as.vector(survey::SE(survey::svymean(~z, design)))
}

numeric_calibration <- function(records, totals) {
  formula <- ~ v0 + v1 + v2 + v3 + v4 + v5 + x1 + x2 + z
  design <- survey::svydesign(~1, weights = ~d, data = records)
  names(totals) <- colnames(model.matrix(formula, records[1:1000, ]))
  function() as.vector(weights(survey::calibrate(design, formula, totals, calfun = "raking")))
}

# Each member of a household has an equal part of its indicators.
household_calibration <- function(records, totals) {
  function() {
    homes <- model.matrix(~ 0 + kind, records) / ave(records$d, records$home, FUN = length)
    rows <- data.frame(model.matrix(~ 0 + age + v1 + v4, records), homes)
    names(totals) <- names(rows)
    design <- survey::svydesign(records["home"], weights = records$d, data = rows)
    as.vector(weights(survey::calibrate(design, reformulate(names(rows), intercept = FALSE), totals,
                                        calfun = "raking", aggregate.stage = 1)))
  }
}

inequality <- function(records) {
  records$state <- factor(records$state)
  function() {
    by_state <- function(f) f(records$income, records$w, breakdown = records$state)$valueByStratum$value
    c(by_state(laeken::gini), by_state(laeken::arpr)) / 100
  }
}
