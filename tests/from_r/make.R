# Makes the values that the tests compare with. From the top of the repository:
#     Rscript tests/from_r/make.R
# The stored ones come from R 4.2.2, survival 3.5-3, cmprsk 2.2-11 and mitools 2.4.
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

tight <- coxph.control(eps = 1e-11, toler.chol = 1e-13)
ratios <- function(case, label, coefficient, variance) {
  data.frame(case, label, estimate = exp(coefficient), log_se = sqrt(diag(as.matrix(variance))))
}
d$entry <- floor(d$time * (d$id %% 4) / 5)
d$site <- d$id %% 60
of_cause <- function(label) {
  plain <- coxph(Surv(time, event == label) ~ hormon, d, weights = w, ties = "breslow",
                 robust = TRUE, control = tight)
  several <- coxph(Surv(entry, time, event == label) ~ factor(size, c("<=20", "20-50", ">50")), d,
                   weights = s, cluster = site, ties = "breslow", control = tight)
  fine_gray <- cmprsk::crr(d$time, d$event, d$hormon, failcode = label, cencode = "censored",
                           cengroup = d$hormon, gtol = 1e-10)
  rbind(ratios("weighted", label, coef(plain), vcov(plain)),
        ratios("three arms", label, coef(several), vcov(several)),
        ratios("crr", label, fine_gray$coef, fine_gray$var))
}
save(do.call(rbind, lapply(causes, of_cause)), "hazard_ratios.csv")

# In whole years, with hundreds of ties.
d$year <- ceiling(d$time / 365)
with_efron <- function(label) {
  plain <- coxph(Surv(year, event == label) ~ hormon, d, weights = w, robust = TRUE, control = tight)
  several <- coxph(Surv(floor(entry / 365), year, event == label) ~ factor(size, c("<=20", "20-50", ">50")),
                   d, weights = s, cluster = site, control = tight)
  rbind(ratios("weighted", label, coef(plain), vcov(plain)),
        ratios("three arms", label, coef(several), vcov(several)))
}
save(do.call(rbind, lapply(causes, with_efron)), "efron.csv")

# Censoring in whole years is a regression of each year's dropout with a complementary log-log link.
# Nobody with an event in a year can drop out in it, and those left at 10 years reach the common end.
dropout <- function(arm) {
  own <- d[d$hormon == arm & d$year >= 5, ]
  years <- lapply(5:9, function(k) {
    at_risk <- own[own$year > k | (own$year == k & own$event == "censored"), ]
    transform(at_risk, visit = k, left = year == k)
  })
  rows <- do.call(rbind, years)
  fit <- glm(left ~ age + nodes + factor(visit), quasibinomial("cloglog"), rows, weights = s,
             control = list(epsilon = 1e-14))
  data.frame(arm, term = c("age", "nodes"), estimate = coef(fit)[2:3])
}
save(do.call(rbind, lapply(0:1, dropout)), "dropout.csv")

# survival has no quantiles of competing risks, so those are read from its curves and limits.
shares <- c(0.2, 0.3, 0.5, 0.6, 0.9)
event_free <- survfit(Surv(time, event != "censored") ~ hormon, d, weights = w, id = id,
                      robust = TRUE, conf.type = "log-log")
incidence <- survfit(Surv(time, status) ~ hormon, d, weights = w, id = id, conf.type = "log")
of_arm <- function(arm) {
  any <- quantile(event_free[arm + 1], shares)
  own <- rep(0:1, incidence$strata) == arm
  first <- function(curves) {
    curve <- curves[own, match("recurrence", incidence$states)]
    sapply(shares, function(share) incidence$time[own][which(curve >= share)[1]])
  }
  rbind(data.frame(of = "survival", arm, probability = shares, estimate = any$quantile,
                   lower = any$lower, upper = any$upper),
        data.frame(of = "cif", arm, probability = shares, estimate = first(incidence$pstate),
                   lower = first(incidence$upper), upper = first(incidence$lower)))
}
save(rbind(of_arm(0), of_arm(1)), "quantiles.csv")

# Five "imputations", in which every other subject borrows the nodes of someone k rows on.
of_imputation <- function(k) {
  d$nodes <- ifelse(d$id %% 2 == 0, d$nodes[(d$id - 1 + k) %% nrow(d) + 1], d$nodes)
  score <- fitted(glm(hormon ~ age + nodes, binomial, d, control = list(epsilon = 1e-14)))
  d$w <- ifelse(d$hormon == 1, 1 / score, 1 / (1 - score))
  cox <- coxph(Surv(time, event == "recurrence") ~ hormon, d, weights = w, ties = "breslow",
               robust = TRUE, control = tight)
  risks <- curves(survfit(Surv(time, status) ~ hormon, d, weights = w, id = id), "recurrence")
  risks <- risks[risks$time == 1825, ]
  risk <- risks$estimate
  se <- risks$se
  list(value = c(coef(cox), log(-log(1 - risk)), diff(risk), diff(log(risk))),
       variance = diag(c(vcov(cox), (se / (1 - risk) / log(1 - risk))^2, sum(se^2), sum((se / risk)^2))))
}
each <- lapply(1:5, of_imputation)
pooled <- mitools::MIcombine(lapply(each, `[[`, "value"), lapply(each, `[[`, "variance"))
margin <- qt(0.975, pooled$df) * sqrt(diag(pooled$variance))
value <- unname(coef(pooled))
save(data.frame(scale = c("log", "cloglog", "cloglog", "plain", "log"), estimate = value,
                lower = value - margin, upper = value + margin, df = pooled$df,
                missing_information = pooled$missinfo), "mitools.csv")

# Rates, restricted means and hazard ratios by period.
d$any <- d$event != "censored"
of_rate <- function(label) {
  plain <- pyears(Surv(time, event == label) ~ hormon, d, scale = 1)
  weighted <- pyears(Surv(time, event == label) ~ hormon, d, weights = w, scale = 1)
  # An exponential model has the same rate, and gives its robust error.
  one <- function(arm) survreg(Surv(time, event == label) ~ 1, d[d$hormon == arm, ], weights = w,
                               dist = "exponential", rel.tolerance = 1e-13)
  robust <- function(arm) sqrt(sum((d$w[d$hormon == arm] * as.matrix(residuals(one(arm), "dfbeta"))[, 1])^2))
  data.frame(arm = 0:1, label, events = c(plain$event), person_time = c(plain$pyears),
             estimate = c(1000 * weighted$event / weighted$pyears),
             log_se = sapply(0:1, robust))
}
save(do.call(rbind, lapply(causes, of_rate)), "rates.csv")

of_horizon <- function(arm, horizon) {
  own <- d[d$hormon == arm, ]
  curve <- survfit(Surv(time, any) ~ 1, own, weights = w, id = id, robust = TRUE, influence = TRUE)
  widths <- diff(pmin(c(curve$time, Inf), horizon))
  data.frame(arm, time = horizon, estimate = summary(curve, rmean = horizon)$table[["rmean"]],
             se = sqrt(sum((curve$influence.surv %*% widths)^2)))
}
save(do.call(rbind, Map(of_horizon, rep(0:1, each = 3), times)), "restricted_means.csv")

by_period <- function(label, ties) {
  d$failed <- d$event == label
  cut <- survSplit(Surv(year, failed) ~ hormon + w + id, d, cut = c(2, 5), episode = "period")
  fit <- coxph(Surv(tstart, year, failed) ~ hormon:strata(period), cut, weights = w, cluster = id,
               ties = ties, control = tight)
  ratios(ties, label, coef(fit), vcov(fit))
}
save(do.call(rbind, Map(by_period, causes, rep(c("breslow", "efron"), each = 2))), "periods.csv")
