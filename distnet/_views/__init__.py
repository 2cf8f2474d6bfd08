"""The plots behind `distnet.plots`, and the HTML report that is made of them."""
