# Runs the examples of an installed help page, and describes each estimate that they compute.
suppressMessages(library(survey))
steps <- c("calibrate", "rake", "postStratify", "trimWeights", "subset")
estimators <- c("svymean", "svytotal", "svyratio", "svyquantile", "svyby", "svyglm", "svyciprop",
                "svychisq", "svytable", "svycontrast", "svyvar", "svybys", "predict", "weights")

# The two defaults that fastew does not share: variances about the replicates' mean, and stopping
# a rake after ten sweeps.
new_page <- function() {
  page <- new.env()
  page$rake <- function(...) survey::rake(..., control = list(maxit = 500, epsilon = 1e-13))
  page$calibrate <- function(...) survey::calibrate(..., epsilon = 1e-12)
  page$as.svrepdesign <- function(...) survey::as.svrepdesign(..., mse = TRUE)
  page$svrepdesign <- function(...) survey::svrepdesign(..., mse = TRUE)
  page$.made_by <- list()
  page
}

run_page <- function(topic) {
  tools::Rd2ex(tools::Rd_db("survey")[[paste0(topic, ".Rd")]], script <- tempfile())
  pdf(NULL)
  on.exit(dev.off())
  set.seed(1)
  page <- new_page()
  found <- list()
  for (line in parse(script)) suppressWarnings(capture.output({
    found <- c(found, lapply(calls_in(line), describe, page = page))
    eval(line, page)
    while (name_of(line) == "(") line <- line[[2]]
    if (name_of(line) == "<-") page$.made_by[[as.character(line[[2]])]] <- line[[3]]
  }))
  setNames(found, seq_along(found))
}

name_of <- function(code) if (is.call(code)) deparse(code[[1]]) else ""

calls_in <- function(code) {
  if (!is.call(code)) return(list())
  inner <- do.call(c, lapply(as.list(code)[-1], calls_in))
  if (name_of(code) %in% estimators) c(inner, code) else inner
}

arguments_of <- function(code) {
  name <- name_of(code)
  if (name == "calibrate") name <- "calibrate.survey.design2"
  if (name == "svyby") name <- "svyby.default"
  definition <- get(name, asNamespace("survey"))
  if (name == "svyratio") definition <- function(numerator, denominator, design, ...) NULL
  as.list(match.call(definition, code))[-1]
}

origin <- function(code, page) if (is.name(code)) page$.made_by[[as.character(code)]] else code

# The design as it was sampled, and the steps that led from there to `code`.
history <- function(code, page) {
  made <- origin(code, page)
  if (!name_of(made) %in% steps) return(list(design = eval(code, page), steps = list()))
  given <- arguments_of(made)
  found <- history(given[[1]], page)
  data <- found$design$variables
  if (name_of(made) == "subset") {
    found$design$variables$inside <- eval(given[[2]], data)
    found$steps$subset <- list(options = "subset")
  } else {
    found$steps[[name_of(made)]] <- describe_step(name_of(made), lapply(given[-1], eval, page), data)
  }
  found
}

describe_step <- function(name, given, data) {
  found <- list(options = c(name, names(given)))
  if (name == "trimWeights" || any(c("variance", "bounds.const") %in% names(given))) return(found)
  tables <- given[[grep("^population", names(given))]]
  if (is.numeric(tables) && !is.table(tables)) tables <- as_tables(given$formula, tables, data)
  if (name == "postStratify") tables <- list(tables)
  found$margins <- setNames(lapply(tables, as.data.frame), seq_along(tables))
  found$method <- if (inherits(given$calfun, "calfun")) sub(" .*", "", given$calfun$name) else given$calfun
  found$bounds <- given$bounds
  found$within <- if (any(startsWith(names(given), "aggregate"))) "dnum"
  found
}

# From the totals of a model matrix to the size of each level. A number has no levels.
as_tables <- function(formula, totals, data) {
  term <- attr(model.matrix(formula, data), "assign")
  tables <- Map(function(name, at) {
    own <- unname(totals[term == at])
    if (is.numeric(data[[name]])) return(data.frame(number = name, Freq = own))
    setNames(data.frame(levels(data[[name]]), c(totals[[1]] - sum(own), own)), c(name, "Freq"))
  }, labels(terms(formula)), seq_len(max(term)))
  c(tables, list(data.frame(Freq = totals[[1]])))
}

describe <- function(code, page) {
  name <- name_of(code)
  given <- arguments_of(code)
  found <- list(text = paste(trimws(deparse(code)), collapse = " "), name = name)
  if (name %in% c("svyvar", "svybys", "predict")) return(found)
  if (name == "svycontrast") return(describe_contrast(found, code, given, page))
  past <- history(if (name == "weights") given[[1]] else given$design, page)
  is_formula <- vapply(given, name_of, "") == "~"
  columns <- lapply(given[is_formula], model.frame, past$design$variables, na.action = na.pass)
  if (name == "svyby" && !is_formula[["by"]]) columns$by <- data.frame(eval(given$by, page))
  for (each in columns) past$design$variables[names(each)] <- lapply(each, plain_column, name)
  settings <- given[!is_formula & !names(given) %in% c("design", "object", "by", "quantiles")]
  Filter(length, c(found, past, list(
    columns = lapply(columns, names), settings = lapply(settings, deparse),
    has_intercept = name == "svyglm" && attr(terms(eval(given$formula)), "intercept") == 1,
    quantiles = as.numeric(eval(given$quantiles)), result = numbers_of(eval(comparable(code, given), page))
  )))
}

comparable <- function(code, given) {
  if (name_of(code) == "svyciprop" && !identical(given$method, "be")) code$df <- Inf
  if (name_of(code) == "svyglm") code$epsilon <- 1e-14
  # These two only lay out the table, in ways that survey's own extractors misread.
  if (name_of(code) == "svyby" && !identical(given$FUN, quote(unwtd.count))) {
    for (layout in intersect(c("keep.var", "vartype"), names(code))) code[[layout]] <- NULL
  }
  code
}

describe_contrast <- function(found, code, given, page) {
  contrast <- eval(given$contrasts, page)
  if (!is.numeric(contrast) || !identical(unname(contrast), c(1, -1))) return(found)
  means <- describe(origin(given$stat, page), page)
  means[c("text", "name", "result")] <- list(found$text, "difference", numbers_of(eval(code, page)))
  c(means, list(pair = names(contrast)))
}

plain_column <- function(x, estimator) {
  if (is.factor(x) || is.logical(x) && estimator == "svyglm") as.factor(x) else as.vector(x)
}

numbers_of <- function(result) {
  if (inherits(result, "htest")) return(list(test = unname(unlist(result[c("statistic", "parameter", "p.value")]))))
  if (inherits(result, "svyciprop")) return(list(estimate = as.vector(result), ends = as.vector(confint(result))))
  if (!is.object(result) || is.table(result) || is.matrix(result) && !inherits(result, "svrepstat")) {
    return(list(estimate = as.numeric(unlist(result))))
  }
  part <- function(of) tryCatch(as.numeric(unlist(of(result))), error = function(e) NULL)
  Filter(length, list(
    estimate = part(coef), se = part(SE), deff = part(function(x) if (!inherits(x, "svyglm")) deff(x)),
    covariance = if (inherits(result, "svyby")) as.vector(attr(result, "var")),
    p_value = if (inherits(result, "svyglm")) as.vector(coef(summary(result))[, 4])
  ))
}
