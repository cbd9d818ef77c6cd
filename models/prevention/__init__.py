"""The prevention problem of Gauchon, Loisel, Rullière and Trufin."""
