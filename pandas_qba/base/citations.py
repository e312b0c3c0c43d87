"""The works that reports cite, each under the method that it is cited for."""

from __future__ import annotations

from typing import NamedTuple


class Work(NamedTuple):
    """A paper or a book."""

    authors: str
    year: int
    title: str
    published: str
    doi: str | None = None


BIAS_ANALYSIS = Work(
    "Fox, MacLehose and Lash",
    2021,
    "Applying Quantitative Bias Analysis to Epidemiologic Data, 2nd edition",
    "Springer",
    "10.1007/978-3-030-82673-4",
)
PROBABILISTIC = Work(
    "Fox, MacLehose and Lash",
    2023,
    "SAS and R code for probabilistic quantitative bias analysis for misclassified binary "
    "variables and binary unmeasured confounders",
    "International Journal of Epidemiology 52:1624-1633",
    "10.1093/ije/dyad053",
)
BOOTSTRAP = Work(
    "Efron",
    1979,
    "Bootstrap methods: another look at the jackknife",
    "Annals of Statistics 7:1-26",
    "10.1214/aos/1176344552",
)
LITTLE_BOOTSTRAPS = Work(
    "Kleiner et al.",
    2014,
    "A scalable bootstrap for massive data",
    "Journal of the Royal Statistical Society, Series B 76:795-816",
    "10.1111/rssb.12050",
)
SURVEY_BOOTSTRAP = Work(
    "Rao and Wu",
    1988,
    "Resampling inference with complex survey data",
    "Journal of the American Statistical Association 83:231-241",
    "10.1080/01621459.1988.10478591",
)
JEFFREYS = Work(
    "Brown, Cai and DasGupta",
    2001,
    "Interval estimation for a binomial proportion",
    "Statistical Science 16:101-133",
    "10.1214/ss/1009213286",
)
MANTEL_HAENSZEL = Work(
    "Mantel and Haenszel",
    1959,
    "Statistical aspects of the analysis of data from retrospective studies of disease",
    "Journal of the National Cancer Institute 22:719-748",
    "10.1093/jnci/22.4.719",
)
POOLED_FOLLOW_UP = Work(
    "Greenland and Robins",
    1985,
    "Estimation of a common effect parameter from sparse follow-up data",
    "Biometrics 41:55-68",
    "10.2307/2530643",
)
MODIFIED_POISSON = Work(
    "Zou",
    2004,
    "A modified Poisson regression approach to prospective studies with binary data",
    "American Journal of Epidemiology 159:702-706",
    "10.1093/aje/kwh090",
)
CONDITIONAL_LOGISTIC = Work(
    "Breslow and Day",
    1980,
    "Statistical Methods in Cancer Research, Volume I: The Analysis of Case-Control Studies",
    "International Agency for Research on Cancer",
)
COX = Work(
    "Cox",
    1972,
    "Regression models and life-tables",
    "Journal of the Royal Statistical Society, Series B 34:187-202",
    "10.1111/j.2517-6161.1972.tb00899.x",
)
EFRON_TIES = Work(
    "Efron",
    1977,
    "The efficiency of Cox's likelihood function for censored data",
    "Journal of the American Statistical Association 72:557-565",
    "10.1080/01621459.1977.10480613",
)
KAPLAN_MEIER = Work(
    "Kaplan and Meier",
    1958,
    "Nonparametric estimation from incomplete observations",
    "Journal of the American Statistical Association 53:457-481",
    "10.1080/01621459.1958.10501452",
)
AALEN_JOHANSEN = Work(
    "Aalen and Johansen",
    1978,
    "An empirical transition matrix for non-homogeneous Markov chains based on censored "
    "observations",
    "Scandinavian Journal of Statistics 5:141-150",
)
WRONG_CAUSE = Work(
    "Bakoyannis and Yiannoutsos",
    2015,
    "Impact of and correction for outcome misclassification in cumulative incidence estimation",
    "PLoS One 10:e0137454",
    "10.1371/journal.pone.0137454",
)
FINE_GRAY = Work(
    "Fine and Gray",
    1999,
    "A proportional hazards model for the subdistribution of a competing risk",
    "Journal of the American Statistical Association 94:496-509",
    "10.1080/01621459.1999.10474144",
)
STANDARDIZATION = Work(
    "Hernán and Robins", 2020, "Causal Inference: What If", "Chapman and Hall/CRC"
)
PROPENSITY_WEIGHTS = Work(
    "Li, Morgan and Zaslavsky",
    2018,
    "Balancing covariates via propensity score weighting",
    "Journal of the American Statistical Association 113:390-400",
    "10.1080/01621459.2016.1260466",
)
BASIC_METHODS = Work(
    "Greenland",
    1996,
    "Basic methods for sensitivity analysis of biases",
    "International Journal of Epidemiology 25:1107-1116",
)
RECORD_LEVEL = Work(
    "Fox, Lash and Greenland",
    2005,
    "A method to automate probabilistic sensitivity analyses of misclassified binary variables",
    "International Journal of Epidemiology 34:1370-1376",
    "10.1093/ije/dyi184",
)
PREDICTIVE_VALUE_WEIGHTS = Work(
    "Lyles and Lin",
    2010,
    "Sensitivity analysis for misclassification in logistic regression via likelihood methods and"
    " predictive value weighting",
    "Statistics in Medicine 29:2297-2309",
    "10.1002/sim.3971",
)
CORRECTED_PREVALENCE = Work(
    "Rogan and Gladen",
    1978,
    "Estimating prevalence from the results of a screening test",
    "American Journal of Epidemiology 107:71-76",
    "10.1093/oxfordjournals.aje.a112510",
)
CORRECTED_SCORE = Work(
    "Nakamura",
    1990,
    "Corrected score function for errors-in-variables models: methodology and application to "
    "generalized linear models",
    "Biometrika 77:127-137",
    "10.1093/biomet/77.1.127",
)
INCOMPLETE_DATA = Work(
    "Ibrahim",
    1990,
    "Incomplete data in generalized linear models",
    "Journal of the American Statistical Association 85:765-769",
    "10.1080/01621459.1990.10474938",
)
PATTERN_MIXTURE = Work(
    "Little",
    1993,
    "Pattern-mixture models for multivariate incomplete data",
    "Journal of the American Statistical Association 88:125-134",
    "10.1080/01621459.1993.10594302",
)
INFORMATIVE_CENSORING = Work(
    "Jackson et al.",
    2014,
    "Relaxing the independent censoring assumption in the Cox proportional hazards model using "
    "multiple imputation",
    "Statistics in Medicine 33:4681-4694",
    "10.1002/sim.6274",
)
SELECTION_WEIGHTS = Work(
    "Hernán, Hernández-Díaz and Robins",
    2004,
    "A structural approach to selection bias",
    "Epidemiology 15:615-625",
    "10.1097/01.ede.0000135174.63482.43",
)
SHRINKAGE = Work(
    "Gelman et al.",
    2008,
    "A weakly informative default prior distribution for logistic and other regression models",
    "Annals of Applied Statistics 2:1360-1383",
    "10.1214/08-AOAS191",
)
MULTIPLE_BIASES = Work(
    "Brendel, Torres and Arah",
    2023,
    "Simultaneous adjustment of uncontrolled confounding, selection bias and misclassification in"
    " multiple-bias modelling",
    "International Journal of Epidemiology 52:1220-1230",
    "10.1093/ije/dyad001",
)
CALIBRATION = Work(
    "Rosner, Spiegelman and Willett",
    1990,
    "Correction of logistic regression relative risk estimates and confidence intervals for "
    "measurement error: the case of multiple covariates measured with error",
    "American Journal of Epidemiology 132:734-745",
    "10.1093/oxfordjournals.aje.a115715",
)
MEASUREMENT_ERROR = Work(
    "Carroll, Ruppert, Stefanski and Crainiceanu",
    2006,
    "Measurement Error in Nonlinear Models: A Modern Perspective, 2nd edition",
    "Chapman and Hall/CRC",
    "10.1201/9781420010138",
)
ATTENUATION = Work(
    "Rosner, Willett and Spiegelman",
    1989,
    "Correction of logistic regression relative risk estimates and confidence intervals for "
    "systematic within-person measurement error",
    "Statistics in Medicine 8:1051-1069",
    "10.1002/sim.4780080905",
)
CONFOUNDING_FORMULA = Work(
    "Lin, Psaty and Kronmal",
    1998,
    "Assessing the sensitivity of regression results to unmeasured confounders in observational "
    "studies",
    "Biometrics 54:948-963",
    "10.2307/2533848",
)
BIAS_FORMULAS = Work(
    "VanderWeele and Arah",
    2011,
    "Bias formulas for sensitivity analysis of unmeasured confounding for general outcomes, "
    "treatments, and confounders",
    "Epidemiology 22:42-52",
    "10.1097/EDE.0b013e3181f74493",
)
PARTIAL_R2 = Work(
    "Cinelli and Hazlett",
    2020,
    "Making sense of sensitivity: extending omitted variable bias",
    "Journal of the Royal Statistical Society, Series B 82:39-67",
    "10.1111/rssb.12348",
)
NEGATIVE_CONTROL = Work(
    "Lipsitch, Tchetgen Tchetgen and Cohen",
    2010,
    "Negative controls: a tool for detecting confounding and bias in observational studies",
    "Epidemiology 21:383-388",
    "10.1097/EDE.0b013e3181d61eeb",
)
EMPIRICAL_CALIBRATION = Work(
    "Schuemie et al.",
    2014,
    "Interpreting observational studies: why empirical calibration is needed to correct p-values",
    "Statistics in Medicine 33:209-218",
    "10.1002/sim.5925",
)
BOUND = Work(
    "Ding and VanderWeele",
    2016,
    "Sensitivity analysis without assumptions",
    "Epidemiology 27:368-377",
    "10.1097/EDE.0000000000000457",
)
FROM_BASELINE_RISK = Work(
    "Zhang and Yu",
    1998,
    "What's the relative risk? A method of correcting the odds ratio in cohort studies of common "
    "outcomes",
    "JAMA 280:1690-1691",
    "10.1001/jama.280.19.1690",
)
APPROXIMATE_CONVERSION = Work(
    "VanderWeele",
    2020,
    "Optimal approximate conversions of odds ratios and hazard ratios to risk ratios",
    "Biometrics 76:746-752",
    "10.1111/biom.13197",
)
EVALUE = Work(
    "VanderWeele and Ding",
    2017,
    "Sensitivity analysis in observational research: introducing the E-value",
    "Annals of Internal Medicine 167:268-274",
    "10.7326/M16-2607",
)
SELECTION_EVALUE = Work(
    "Smith and VanderWeele",
    2019,
    "Bounding bias due to selection",
    "Epidemiology 30:509-516",
    "10.1097/EDE.0000000000001032",
)
MULTIPLE_BIAS_EVALUE = Work(
    "Smith, Mathur and VanderWeele",
    2021,
    "Multiple-bias sensitivity analysis using bounds",
    "Epidemiology 32:625-634",
    "10.1097/EDE.0000000000001380",
)
INTERACTION = Work(
    "Altman and Bland",
    2003,
    "Interaction revisited: the difference between two estimates",
    "BMJ 326:219",
    "10.1136/bmj.326.7382.219",
)
REML = Work(
    "Viechtbauer",
    2005,
    "Bias and efficiency of meta-analytic variance estimators in the random-effects model",
    "Journal of Educational and Behavioral Statistics 30:261-293",
    "10.3102/10769986030003261",
)
KNAPP_HARTUNG = Work(
    "Knapp and Hartung",
    2003,
    "Improved tests for a random effects meta-regression with a single covariate",
    "Statistics in Medicine 22:2693-2710",
    "10.1002/sim.1482",
)
RUBINS_RULES = Work(
    "Rubin",
    1987,
    "Multiple Imputation for Nonresponse in Surveys",
    "Wiley",
    "10.1002/9780470316696",
)
BARNARD_RUBIN = Work(
    "Barnard and Rubin",
    1999,
    "Small-sample degrees of freedom with multiple imputation",
    "Biometrika 86:948-955",
    "10.1093/biomet/86.4.948",
)
MATCHING_WEIGHTS = Work(
    "Li and Greene",
    2013,
    "A weighting analogue to pair matching in propensity score analysis",
    "International Journal of Biostatistics 9:215-234",
    "10.1515/ijb-2012-0030",
)
FINE_STRATA = Work(
    "Desai et al.",
    2017,
    "A propensity-score-based fine stratification approach for confounding adjustment when "
    "exposure is infrequent",
    "Epidemiology 28:249-257",
    "10.1097/EDE.0000000000000595",
)
MARGINAL_SENSITIVITY = Work(
    "Zhao, Small and Bhattacharya",
    2019,
    "Sensitivity analysis for inverse probability weighting estimators via the percentile "
    "bootstrap",
    "Journal of the Royal Statistical Society B 81:735-761",
    "10.1111/rssb.12327",
)
ROSENBAUM = Work(
    "Rosenbaum", 2002, "Observational Studies, 2nd edition", "Springer", "10.1007/978-1-4757-3692-2"
)
