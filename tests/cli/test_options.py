from jaxncc.cli.options import column_list


def test_column_lists_may_be_repeated_or_separated_by_commas():
    assert column_list(None) == []
    assert column_list(["sex, region", "age", "sex,"]) == ["sex", "region", "age"]
    assert column_list(["weight, kg", "a,b"], ["Weight, kg"]) == ["weight, kg", "a", "b"]
