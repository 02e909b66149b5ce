with_se <- function(result, ...) {
  list(estimate = as.vector(coef(result)), se = as.vector(unlist(survey::SE(result))), ...)
}

survey_mean <- function(design, column, by = NULL, total = FALSE, lonely = "fail") {
  previous <- options(survey.lonely.psu = lonely)
  on.exit(options(previous))
  statistic <- if (total) survey::svytotal else survey::svymean
  design <- aliased(design, c(column, by))
  values <- design$variables[[1]]
  levels <- if (is.factor(values)) levels(values) else NA_character_
  if (is.null(by)) {
    return(with_se(statistic(~.fastew1, design, na.rm = TRUE), level = levels))
  }
  result <- survey::svyby(~.fastew1, ~.fastew2, design, statistic, na.rm = TRUE)
  domains <- as.character(result[[1]])
  by_domain <- order(rep(seq_along(domains), length(levels)))
  found <- with_se(result, level = rep(levels, each = length(domains)), by = rep(domains, length(levels)))
  lapply(found, function(values) values[by_domain])
}

survey_deff <- function(design, column, kind) {
  as.vector(survey::deff(survey::svymean(~.fastew1, aliased(design, column), na.rm = TRUE, deff = kind)))
}

survey_ratio <- function(design, columns) {
  with_se(survey::svyratio(~.fastew1, ~.fastew2, aliased(design, columns), na.rm = TRUE))
}

survey_quantile <- function(design, column, q) {
  with_se(survey::svyquantile(~.fastew1, aliased(design, column), q, na.rm = TRUE))
}

survey_logit_interval <- function(design, column) {
  design <- aliased(design, column)
  design <- design[!is.na(design$variables[[1]]), ]
  as.vector(confint(survey::svyciprop(~.fastew1, design, method = "xlogit", df = Inf)))
}

family_of <- function(name) {
  switch(name, linear = gaussian(), logistic = quasibinomial(), poisson = quasipoisson())
}

settled_glm <- function(design, formula, family) {
  fit <- function(start) {
    arguments <- list(formula, design, family = family_of(family), start = start, epsilon = 1e-12)
    do.call(survey::svyglm, arguments)
  }
  fit(coef(fit(NULL)))  # again, since the covariance uses the iteration before last
}

survey_glm <- function(design, response, terms, family) {
  result <- settled_glm(design, formula_of(response, terms), family)
  with_se(result, p_value = as.vector(coef(summary(result))[, 4]))
}

# Differences from the first domain. A regression on the domain has exactly these coefficients.
survey_difference <- function(design, column, by) {
  lapply(with_se(survey::svyglm(.fastew1 ~ .fastew2, aliased(design, c(column, by)))), `[`, -1)
}



survey_subset_mean <- function(design, column, by, low) {
  design <- aliased(design, c(column, by))
  with_se(survey::svymean(~.fastew1, design[design$variables[[2]] >= low, ]))
}

survey_chisq <- function(design, columns) {
  found <- survey::svychisq(~.fastew1 + .fastew2, aliased(design, columns))
  as.vector(c(found$statistic, found$parameter, found$p.value))
}

survey_beta_interval <- function(design, column) {
  as.vector(confint(survey::svyciprop(~.fastew1, aliased(design, column), method = "beta")))
}

# Base R's score interval, on the effective size of survey's mean.
survey_wilson_interval <- function(design, column) {
  share <- with_se(survey::svymean(~.fastew1, aliased(design, column)))
  size <- share$estimate * (1 - share$estimate) / share$se^2
  as.vector(prop.test(size * share$estimate, size, correct = FALSE)$conf.int)
}
