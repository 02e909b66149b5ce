# The schools' growth, a log ratio of two domains' means, and a correlation, all from totals.
survey_contrasts <- function(design) {
  design$variables <- with(design$variables, data.frame(
    n = 1, y = api00, x = api99, a = award, ay = award * api00,
    yy = api00^2, xx = api99^2, xy = api00 * api99))
  totals <- survey::svytotal(~n + y + x + a + ay + yy + xx + xy, design,
                             return.replicates = inherits(design, "svyrep.design"))
  found <- survey::svycontrast(totals, list(
    growth = quote(y / x - 1),
    log_ratio = quote(log((ay / a) / ((y - ay) / (n - a)))),
    correlation = quote((n * xy - x * y) / sqrt((n * xx - x^2) * (n * yy - y^2)))))
  with_se(found, covariance = as.vector(vcov(found)))
}

# One of laeken's indicators, overall and then by domain, as a fraction and not a percentage.
inequality <- function(name, income, weights, by) {
  found <- getExportedValue("laeken", name)(income, weights, breakdown = by)
  unname(c(found$value, found$valueByStratum$value)) / if (name == "qsr") 1 else 100
}

survey_term_tests <- function(design, response, terms, family) {
  fit <- settled_glm(design, formula_of(response, terms), family)
  tests <- lapply(labels(stats::terms(fit)), function(term) survey::regTermTest(fit, term))
  parts <- c(statistic = "Ftest", df1 = "df", df2 = "ddf", p_value = "p")
  lapply(parts, function(part) vapply(tests, function(test) as.numeric(test[[part]]), 0))
}

# svypredmeans adds `of` to the model, and refits it by a call that must name svyglm in full.
survey_adjusted_means <- function(design, response, other, of, family) {
  design <- aliased(design, c(response, other, of))
  fit <- survey::svyglm(.fastew1 ~ .fastew2, design, family = family_of(family))
  fit$call <- bquote(survey::svyglm(formula = .fastew1 ~ .fastew2, family = .(family_of(family)),
                                    epsilon = 1e-12))
  means <- coef(survey::svypredmeans(fit, ~.fastew3))
  as.vector(means[levels(design$variables[[3]])])
}

# Rubin's rules over some columns: for their mean, or with terms for their linear regression.
combined <- function(design, columns, terms) {
  fit <- function(column) {
    if (length(terms)) return(settled_glm(design, formula_of(column, terms), "linear"))
    survey::svymean(~.fastew1, aliased(design, column))
  }
  pooled <- mitools::MIcombine(lapply(columns, fit))
  list(estimate = as.vector(coef(pooled)), se = sqrt(as.vector(diag(vcov(pooled)))))
}
