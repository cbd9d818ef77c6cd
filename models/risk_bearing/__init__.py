"""The risk-bearing problem of Golubin and Gridin."""
