# Rscript install.R PACKAGE MIRROR ask|install. "ask" prints the mirror that "install" would use, if it is needed.
arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
here <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
source(file.path(gsub("~+~", " ", here, fixed = TRUE), "trial.R"))
if (!is.null(examine(package)$suspect) && !inherits(try(solve_tiny(package), silent = TRUE), "try-error")) quit()

mirror <- arguments[2]
if (!nzchar(mirror)) mirror <- getOption("repos")[[1]]
if (!grepl("://", mirror)) {
  mirrors <- utils::getCRANmirrors(local.only = TRUE)
  mirror <- sub("/$", "", mirrors$URL[1])
}
if (arguments[3] == "ask") {
  cat("<mirror>", mirror, "</mirror>", sep = "") # Start-up files may print too.
  quit()
}

folder <- path.expand(strsplit(Sys.getenv("R_LIBS_USER"), .Platform$path.sep)[[1]][1])
dir.create(folder, recursive = TRUE, showWarnings = FALSE)
.libPaths(c(folder, .libPaths()))
# refund needs mgcv 1.9, and R 4.2 comes with 1.8.
outdated <- if (package == "refund" && packageVersion("mgcv") < "1.9") "mgcv"
install.packages(c(outdated, package), lib = folder, repos = mirror, Ncpus = 2)
quit(status = as.integer(!nzchar(system.file(package = package))))
