# Makes the values that the tests compare with. From the top of the repository:
#     Rscript tests/from_r/make.R
# The stored ones come from R 4.2.2 and survival 3.5-3.
library(survival)
save <- function(table, name) write.csv(table, file.path("tests/from_r", name), row.names = FALSE)

d <- read.csv("jaxipw/datasets/rotterdam.csv")
d$status <- factor(d$event, c("censored", "death", "recurrence"))
d$id <- seq_len(nrow(d))
times <- c(365, 1825, 3650)

model <- glm(hormon ~ age + nodes + factor(size), binomial, d, control = list(epsilon = 1e-14))
d$w <- ifelse(d$hormon == 1, 1 / fitted(model), 1 / (1 - fitted(model)))
bread <- vcov(model)
robust <- bread %*% crossprod(model.matrix(model) * residuals(model, "response")) %*% bread
save(data.frame(estimate = coef(model), se = sqrt(diag(robust)))[1:3, ], "glm.csv")

curves <- function(fit, states) {
  s <- summary(fit, times = times)
  rows <- expand.grid(time = times, arm = 0:1, label = states)
  columns <- match(states, fit$states)
  cbind(rows, estimate = c(s$pstate[, columns]), se = c(s$std.err[, columns]))
}
causes <- c("death", "recurrence")
save(curves(survfit(Surv(time, status) ~ hormon, d, weights = w, id = id), causes), "survfit.csv")

logrank <- function(cause) with(survdiff(Surv(time, event == cause) ~ hormon, d), obs - exp)
save(data.frame(death = logrank("death"), recurrence = logrank("recurrence")), "survdiff.csv")

# At a tie, events come before censorings: they leave half a day early in the censoring model.
d$s <- 1 + d$grade / 4 + d$meno
cox <- function(label, arm) {
  own <- d[d$hormon == arm, ]
  if (label == "censored") own$time <- own$time - 0.5 * (own$event != "censored")
  fit <- coxph(Surv(time, event == label) ~ age + nodes, own, weights = s, ties = "breslow",
               robust = TRUE, control = coxph.control(eps = 1e-11, toler.chol = 1e-13))
  data.frame(label, arm, term = names(coef(fit)), estimate = coef(fit), se = sqrt(diag(vcov(fit))))
}
save(do.call(rbind, Map(cox, rep(levels(d$status), 2), rep(0:1, each = 3))), "coxph.csv")
