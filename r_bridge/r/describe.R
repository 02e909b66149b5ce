# The parts of a design object, or the reason why fastew cannot represent it.
describe_design <- function(design) {
  kind <- class(design)[1]
  if (!kind %in% c("survey.design2", "svyrep.design", "tbl_svy") || is.null(design$variables)) {
    return(list(refusal = paste("it is of class", kind)))
  }
  if (inherits(design, "svyrep.design")) describe_replicates(design) else describe_stages(design)
}

describe_replicates <- function(design) {
  if (!isTRUE(design$mse)) {
    return(list(refusal = "its variance is about the mean of the replicates (make it with mse = TRUE)"))
  }
  replicates <- as.matrix(weights(design, "analysis"))
  list(data = plain_frame(design$variables), weights = as.numeric(unlist(weights(design, "sampling"))),
       replicates = as.numeric(replicates), scales = design$scale * rep_len(design$rscales, ncol(replicates)),
       freedom = as.numeric(survey::degf(design)))
}

describe_stages <- function(design) {
  refuse <- function(reason) list(refusal = reason)
  if (!inherits(design, "survey.design2")) return(refuse("it is not a sample drawn in stages"))
  if (!is.null(design$postStrata)) return(refuse("it is calibrated (convert it first, and calibrate here)"))
  if (!is.null(design$pps) && !identical(design$pps, FALSE)) return(refuse("it has a PPS variance"))
  sizes <- design$fpc$popsize
  stages <- if (is.null(sizes) || isTRUE(getOption("survey.ultimate.cluster"))) 1 else ncol(design$cluster)
  number <- function(...) as.numeric(interaction(..., drop = TRUE))
  parent <- number(design$strata[[1]])
  found <- list(data = plain_frame(design$variables), weights = design_weights(design), strata = parent,
                cluster = list(), fpc = list(), lonely = getOption("survey.lonely.psu", "fail"))
  for (stage in seq_len(stages)) {
    if (max(number(paste(parent, design$strata[[stage]]))) > max(parent)) return(refuse("a later stage has strata of its own"))
    unit <- number(paste(parent, design$cluster[[stage]]))
    if (any(ave(unit, parent, FUN = function(x) length(unique(x))) != design$fpc$sampsize[, stage])) {
      return(refuse("it is a subset (convert the whole design, and call subset() here)"))
    }
    found$cluster[[paste0("stage", stage)]] <- parent <- unit
    if (!is.null(sizes)) found$fpc[[paste0("stage", stage)]] <- pmin(as.numeric(sizes[, stage]), 1e100)
  }
  if (is.null(sizes)) found$fpc <- NULL
  found
}

plain_frame <- function(data) {
  plain <- function(x) if (is.factor(x) || is.null(attributes(x))) x else if (is.numeric(x)) as.numeric(x) else as.character(x)
  list2DF(lapply(Filter(function(x) is.atomic(x) && is.null(dim(x)), as.list(data)), plain))
}
