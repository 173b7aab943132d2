# Means at chosen values and on the response's scale, differences from a reference, and slopes, from emmeans.
# Writes chosen_means.json. Run from the project's root. The data are synthetic, and are stored with the results.
suppressMessages({library(lmerTest); library(emmeans)})
emm_options(lmer.df = "satterthwaite", cov.keep = character(0), msg.interaction = FALSE)
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))

set.seed(2)
d <- expand.grid(week = c(0, 2, 5, 9), id = 1:45)
d <- transform(d, arm = c("high", "low", "placebo")[id %% 3 + 1], sex = c("f", "m")[(id %% 5 < 2) + 1],
               age = round(runif(45, 30, 75))[id], visit = paste0("v", week))
d$y <- round(with(d, exp(2 + age / 90 + week * (arm == "high") / 25 - week^2 / 300 + rnorm(45, 0, 0.25)[id] +
                           rnorm(180, 0, 0.2))), 2)
stored <- d <- d[-sample(180, 25), ]

fitted <- function(formula) lmer(as.formula(formula), d, control = tight)
# The first five numbers of each of emmeans' tables are these, whatever it calls them.
intervals <- function(grid, ...) {
  table <- summary(grid, infer = c(TRUE, FALSE), adjust = "none", ...)
  setNames(lapply(tail(as.list(table), 5), I), c("estimate", "std_error", "df", "lower", "upper"))
}
formula_of <- function(response, terms) paste(response, "~", terms, "+ (1 | id)")

# `undo` is emmeans' name for the transformation. A logarithm gives ratios, and the others are regridded.
means <- function(response, terms, by = NULL, at = list(), undo = NULL, ratios = FALSE) {
  formula <- formula_of(response, terms)
  several <- if (any(lengths(at) > 1)) names(at)[lengths(at) > 1]
  grid <- emmeans(ref_grid(fitted(formula), data = d, at = at), "arm", by = c(by, several))
  if (length(undo)) grid <- update(grid, tran = undo, type = "response")
  compared <- contrast(if (length(undo) && !ratios) regrid(grid) else grid, "trt.vs.ctrl", ref = 3, adjust = "none")
  differences <- c(intervals(compared), list(p_value = I(summary(compared)$p.value)))
  # After regridding, emmeans takes the smallest df of the means, and not Satterthwaite's.
  if (length(undo) && !ratios) differences <- differences[c("estimate", "std_error")]
  list(formula = formula, by = by, at = at, scale = if (length(undo)) "response" else "model",
       means = intervals(grid), differences = differences)
}
slopes <- function(response, terms, along, by, at = list()) {
  formula <- formula_of(response, terms)
  grid <- emtrends(fitted(formula), rev(by), var = along, data = d, at = at, delta.var = 1e-6)
  list(formula = formula, along = along, by = I(by), at = at, slopes = intervals(grid))
}
cases <- list(
  reference = means("y", "arm * visit + sex + age", by = "visit"),
  at_a_number = means("y", "arm * age + sex + visit", at = list(age = 60)),
  at_several = means("y", "arm * age + arm * visit", by = "visit", at = list(age = c(40, 60))),
  at_a_level = means("y", "arm * sex + arm * week", at = list(sex = "m", week = 9)),
  at_inside_functions = means("y", "arm * log(age) + arm * poly(week, 2)", at = list(age = 45, week = 3)),
  logarithm = means("log(y)", "arm * visit + age", by = "visit", undo = "log", ratios = TRUE),
  logarithm_to_ten = means("log10(y)", "arm * week", at = list(week = 5), undo = "log10", ratios = TRUE),
  shifted_logarithm = means("log(y + 3)", "arm + age", undo = make.tran("genlog", 3)),
  root = means("sqrt(y)", "arm * visit", by = "visit", undo = "sqrt"),
  reciprocal = means("I(1 / y)", "arm + visit", undo = "inverse"),
  straight = slopes("y", "arm * week + sex", "week", "arm"),
  by_two = slopes("log(y)", "arm * sex * week", "week", c("arm", "sex")),
  averaged = slopes("y", "arm * week + sex * week + age * week", "week", "arm"),
  curved = slopes("y", "arm * (week + I(week^2))", "week", "arm", at = list(week = 7)),
  of_a_logarithm = slopes("y", "arm * log(age) + visit", "age", "arm"))

lines <- vapply(c(list(data = stored), cases), jsonlite::toJSON, "", auto_unbox = TRUE, digits = I(7), na = "null",
                null = "null", dataframe = "columns")
writeLines(c("{", paste0('"', names(lines), '": ', lines, c(rep(",", length(lines) - 1), "")), "}"),
           "tests/reference/chosen_means.json")
