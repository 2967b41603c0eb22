"""The works that a report's methods may cite, each under its name in the text."""

REFERENCES = {
    "Aalen and Johansen 1978": "Aalen OO, Johansen S. An empirical transition matrix for "
    "non-homogeneous Markov chains based on censored observations. Scandinavian Journal of "
    "Statistics 1978;5:141-150.",
    "Altman 1998": "Altman DG. Confidence intervals for the number needed to treat. BMJ "
    "1998;317:1309-1312.",
    "Andersen 2013": "Andersen PK. Decomposition of number of life years lost according to causes "
    "of death. Statistics in Medicine 2013;32:5278-5285.",
    "Deng and Wang 2025": "Deng Y, Wang R. Adjusted Nelson-Aalen estimators by inverse treatment "
    "probability weighting with an estimated propensity score. Statistics in Medicine "
    "2025;44:e70085.",
    "Fine and Gray 1999": "Fine JP, Gray RJ. A proportional hazards model for the subdistribution "
    "of a competing risk. Journal of the American Statistical Association 1999;94:496-509.",
    "Hainmueller 2012": "Hainmueller J. Entropy balancing for causal effects: a multivariate "
    "reweighting method to produce balanced samples in observational studies. Political Analysis "
    "2012;20:25-46.",
    "Hernán and Robins 2016": "Hernán MA, Robins JM. Using big data to emulate a target trial when "
    "a randomized trial is not available. American Journal of Epidemiology 2016;183:758-764.",
    "Imai and Ratkovic 2014": "Imai K, Ratkovic M. Covariate balancing propensity score. Journal "
    "of the Royal Statistical Society, Series B 2014;76:243-263.",
    "Li and Greene 2013": "Li L, Greene T. A weighting analogue to pair matching in propensity "
    "score analysis. International Journal of Biostatistics 2013;9:215-234.",
    "Li, Morgan and Zaslavsky 2018": "Li F, Morgan KL, Zaslavsky AM. Balancing covariates via "
    "propensity score weighting. Journal of the American Statistical Association "
    "2018;113:390-400.",
    "Robins and Finkelstein 2000": "Robins JM, Finkelstein DM. Correcting for noncompliance and "
    "dependent censoring in an AIDS clinical trial with inverse probability of censoring weighted "
    "(IPCW) log-rank tests. Biometrics 2000;56:779-788.",
    "Rubin 1987": "Rubin DB. Multiple Imputation for Nonresponse in Surveys. Wiley, 1987.",
    "Stefanski and Boos 2002": "Stefanski LA, Boos DD. The calculus of M-estimation. The American "
    "Statistician 2002;56:29-38.",
    "VanderWeele and Ding 2017": "VanderWeele TJ, Ding P. Sensitivity analysis in observational "
    "research: introducing the E-value. Annals of Internal Medicine 2017;167:268-274.",
}


def cited_in(text: str) -> list[str]:
    return [work for name, work in REFERENCES.items() if name in text]
