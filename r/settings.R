# Rscript settings.R FILE VARIABLE writes this R's version, its home, that variable and its libraries, a line each.
# The user's start-up files have run, so no name is looked up among theirs, and their .Last is not called.
base::local(envir = base::new.env(parent = base::baseenv()), {
  arguments <- commandArgs(trailingOnly = TRUE)
  version <- paste(R.version$major, R.version$minor, sep = ".")
  writeLines(c(version, R.home(), Sys.getenv(arguments[2]), .Library, .libPaths()), arguments[1])
  quit(save = "no", runLast = FALSE)
})
