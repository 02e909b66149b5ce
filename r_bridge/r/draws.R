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
