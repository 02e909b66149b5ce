# The published random draws of Lee (2026). Only the seeds and the order of the draws matter.
published_population <- function(shares, size) {
  set.seed(333)
  codes <- list(mar = rbinom(size, 1, shares$mar[2]))
  for (name in names(shares)[-1]) {
    codes[[name]] <- sample.int(length(shares[[name]]), size, TRUE, shares[[name]]) - 1L
  }
  set.seed(77)
  x1 <- rnorm(size, 3, 5)
  x2 <- rbinom(size, 1, 0.5)
  beta <- rnorm(17)
  levels <- as.data.frame(lapply(codes[c("mar", "ethn", "edu", "age")], factor))
  eta <- drop(model.matrix(~ x1 + x2 + mar + ethn + edu + age, levels) %*% beta)
  y_continuous <- eta + rnorm(size)
  probability <- 1 - 1 / (1 + exp(-eta))
  c(codes, list(x1 = x1, x2 = x2, y_continuous = y_continuous, probability = probability,
                y = rbinom(size, 1, probability)))
}

published_sample <- function(scores, replication, size) {
  set.seed(replication + 1)
  rows <- sample.int(length(scores), size, prob = scores / sum(scores))
  set.seed(777)
  list(rows = rows - 1L, responded = rbinom(size, 1, 0.1) == 0)
}



# What the paper does not print, for one sample. Its predictors are factors, as are the cells'.
unprinted_figures <- function(sample, cells, terms) {
  ess <- function(w) sum(w)^2 / sum(w^2)
  rates <- ave(sample$published_weight * sample$responded, sample$city) / ave(sample$published_weight, sample$city)
  design <- (sample$published_weight / rates)[sample$responded]
  rows <- sample[sample$responded, ]
  n <- nrow(rows)
  one <- rep(1, n)
  weigh <- function(family) paper_weights(rows, cells, cells$n, "y", terms, family, one, rows$y, 1e-12)
  logistic <- weigh("logistic")
  x <- model.matrix(formula_of(NULL, terms), rows)
  x_pop <- model.matrix(formula_of(NULL, terms), cells)
  fitted <- glm.fit(x, rows$y, family = binomial(), control = list(epsilon = 1e-12, maxit = 200))$fitted.values

  raked <- floored(logistic$weights, one)
  for (sweep in 1:1000) {
    before <- raked
    for (name in unlist(terms)) {
      raked <- raked * as.vector(tapply(cells$n, cells[[name]], sum) / tapply(raked, rows[[name]], sum))[rows[[name]]]
    }
    if (max(abs(raked / before - 1)) < 1e-12) break
  }
  u <- chain_influence(rows, cells, cells$n, "y", terms, "logistic", one, rows$y, 1e-12, raked, x)
  cell_of <- function(frame) do.call(paste, frame[unlist(terms)])
  v <- cells$probability * (1 - cells$probability)
  limit <- x %*% solve(crossprod(x, x * v[match(cell_of(rows), cell_of(cells))]), crossprod(x_pop, cells$n * v))
  list(design = weighted.mean(rows$y, design), design_ess = ess(design), linear_ess = ess(weigh("linear")$weights),
       model = logistic$model_estimate, model_v = mean((logistic$weights * (rows$y - fitted))^2),
       raked = weighted.mean(rows$y, raked), raked_v = n * sum(u^2), raked_ess = ess(raked),
       limit = ess(limit) / n, n = as.numeric(n))
}
