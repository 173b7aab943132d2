# Fits structures that cases.json lacks with nlme, and writes structures.json. Run from the project's root.
library(nlme)
bundled <- function(name) read.csv(file.path("datasets", paste0(name, ".csv")), stringsAsFactors = TRUE)
strict <- lmeControl(maxIter = 500, msMaxIter = 1000, msMaxEval = 4000, apVar = FALSE)
results <- list()
keep <- function(name, data, formula, model, ...) {
  natural <- function(part) if (is.null(part)) numeric() else unname(coef(part, unconstrained = FALSE))
  results[[name]] <<- list(
    data = data, formula = formula, options = c(list(method = tolower(model$method)), list(...)),
    loglik = c(logLik(model)), aic = AIC(model), estimate = I(unname(summary(model)$tTable[, 1])),
    std_error = I(unname(summary(model)$tTable[, 2])), correlation = I(natural(model$modelStruct$corStruct)),
    pearson = I(unname(c(resid(model, type = "pearson"))))
  )
}

d <- bundled("machines")
keep("G_diag", "machines", "score ~ Machine + diag(0 + Machine | Worker)",
     lme(score ~ Machine, d, list(Worker = pdDiag(~ 0 + Machine)), control = strict))
keep("G_cs", "machines", "score ~ Machine + cs(0 + Machine | Worker)",
     lme(score ~ Machine, d, list(Worker = pdCompSymm(~ 0 + Machine)), control = strict))
keep("G_iid", "machines", "score ~ Machine + iid(0 + Machine | Worker)",
     lme(score ~ Machine, d, list(Worker = pdIdent(~ 0 + Machine)), control = strict))

d <- bundled("orthodont")
keep("exp_variance_ml", "orthodont", "distance ~ age + (1 | Subject)",
     lme(distance ~ age, d, ~ 1 | Subject, weights = varExp(form = ~ age), method = "ML", control = strict),
     variance = "exp(age)")
keep("product", "orthodont", "distance ~ age + (1 | Subject)",
     lme(distance ~ age, d, ~ 1 | Subject, control = strict,
         weights = varComb(varIdent(form = ~ 1 | Sex), varPower(form = ~ age))),
     variance = "ident(Sex) * power(age)")
keep("power_by_group", "orthodont", "distance ~ age + (1 | Subject)",
     lme(distance ~ age, d, ~ 1 | Subject, weights = varPower(form = ~ age | Sex), control = strict),
     variance = "power(age | Sex)")
keep("negative_ar1", "orthodont", "distance ~ age + (age | Subject)",
     lme(distance ~ age, d, ~ age | Subject, corAR1(form = ~ 1 | Subject), control = strict),
     correlation = "ar1(1 | Subject)")
keep("ar1_even_lags", "orthodont", "distance ~ age",
     gls(distance ~ age, d, corAR1(0.5, form = ~ age | Subject)), correlation = "ar1(age | Subject)")

d <- bundled("ovary")
keep("ar2", "ovary", "follicles ~ Time + (1 | Mare)",
     lme(follicles ~ Time, d, ~ 1 | Mare, corARMA(form = ~ visit | Mare, p = 2), control = strict),
     correlation = "arma(visit | Mare, p=2)")
keep("ma2", "ovary", "follicles ~ Time + (1 | Mare)",
     lme(follicles ~ Time, d, ~ 1 | Mare, corARMA(form = ~ visit | Mare, q = 2), control = strict),
     correlation = "arma(visit | Mare, q=2)")
keep("car1", "ovary", "follicles ~ Time + (1 | Mare)",
     lme(follicles ~ Time, d, ~ 1 | Mare, corCAR1(0.01, form = ~ Time | Mare), control = strict),
     correlation = "car1(Time | Mare)")

# The next two likelihoods have several maxima, so nlme is given several starts.
highest <- function(models) models[[which.max(sapply(models, logLik))]]

d <- bundled("coop")
keep("nested_ident", "coop", "log(Conc) ~ Spc + (1 | Lab/Spc/Bat)",
     highest(lapply(1:3, function(ratio) {
       start <- varIdent(c(L2 = 1, L3 = 1, L4 = ratio, L5 = 1, L6 = ratio), form = ~ 1 | Lab)
       lme(log(Conc) ~ Spc, d, ~ 1 | Lab / Spc / Bat, weights = start, control = strict)
     })),
     variance = "ident(Lab)")

d <- bundled("wheat2")
keep("spherical", "wheat2", "yield ~ variety + latitude + longitude",
     highest(lapply(seq(10, 60, 5), function(range) {
       start <- corSpher(c(range, 0.2), form = ~ latitude + longitude, nugget = TRUE)
       gls(yield ~ variety + latitude + longitude, d, start)
     })),
     correlation = "spherical(latitude + longitude, nugget=True)")
keep("exponential_by_block", "wheat2", "yield ~ latitude",
     gls(yield ~ latitude, d, corExp(form = ~ latitude + longitude | Block)),
     correlation = "exp(latitude + longitude | Block)")

jsonlite::write_json(results, "tests/reference/structures.json", auto_unbox = TRUE, digits = I(8))
