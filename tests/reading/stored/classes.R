# Writes classes.rds, a data frame with the kinds of column that R users have. Needs haven.
frame <- tibble::tibble(
  id = haven::labelled(c(1, 1, 2, 2), c(Chad = 1, Mali = 2)),
  t = as.Date(c("2001-01-31", "2001-02-28", "2001-01-31", "2001-02-28")),
  y = c(a = 1.5, b = NA, c = 2.5, d = 4),
  x = scale(c(1, 2, 3, 6), scale = FALSE),
  count = c(1L, NA, 3L, 4L),
  flag = c(TRUE, FALSE, NA, TRUE),
  code = c("01", NA, "NA", "C\u00f4te"),
  size = factor(c("small", "large", NA, "small"), c("small", "large"), ordered = TRUE),
  stamp = as.POSIXct(c("2001-01-01 00:30", NA, NA, NA), tz = "Asia/Tokyo"),
  parsed = strptime(c("2001-02-03", NA, NA, NA), "%F", tz = "UTC"),
  income = haven::labelled_spss(c(10, -99, 30, 40), c(Refused = -99), na_values = -99),
  long = structure(2^-1074 * c(1, 2, 3, 4), class = "integer64"),
  nested = list(1, 2:3, "a", NULL)
)
saveRDS(frame, "classes.rds")
