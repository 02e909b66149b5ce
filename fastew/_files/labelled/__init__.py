"""The files of SPSS, Stata, SAS and R, which come with labels."""
