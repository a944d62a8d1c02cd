import pytest

from proxy.syntax.tokens import Lines, UnreadableQuery, tokenize, unescape


def tokens_of(text):
    return tokenize(text)[0][:-1]


@pytest.mark.parametrize(
    ("key", "text"),
    [
        (key, text)
        for key, texts in {
            "SERVICE": ["SERVICE", "service", "sErViCe"],
            "var": ["?x", "$x", "?1", "?_", "?größe", "?名前", "?𐐀", "?a·b", r"?caf\u00e9"],
            "iri": ["<>", "<a>", "<../b?c=d#e>", "<http://e/SERVICE#'>", "<é>", r"<\U0001F600>"],
            "pname": [
                *(":", "a:", ":a", "a.b:c.d", "a-b:1", "a:b:c", "é:ü", "service:x"),
                *(":a%20b", r":a\#b", r":a\.", r":\u00e9"),
            ],
            "blank": ["_:b", "_:1", "_:a.b"],
            "number": ["1", "+1", "-1.5", ".5", "1e3", "1.E-3", "-.5e+3"],
            "language": ["@en", "@en-GB", "@ar--rtl"],
            "string": [
                *('""', "''", '"}"', '"{ # SERVICE <a>"', "'\"'", r'"\""', r'"\\"', r'"\u0022"'),
                *('""""""', '"""a\n"b"" }\r\n"""', "'''it's\n# SERVICE'''", r'"""\""""'),
            ],
        }.items()
        for text in texts
    ],
)
def test_one_token(key, text):
    assert tokens_of(f" {text} ") == [(key, text, 1, 1 + len(text))]


@pytest.mark.parametrize(
    ("text", "pieces"),
    [
        ("?a<?b", "?a < ?b"),
        ("?a<=?b", "?a <= ?b"),
        ("?a<?b && ?c>?d", "?a < ?b && ?c > ?d"),
        # The longest token wins, as it does in Jena.
        ("?a<?b&&?c>?d", "?a <?b&&?c> ?d"),
        ("?s?p?o.", "?s ?p ?o ."),
        (":a.", ":a ."),
        ("_:b.", "_:b ."),
        ("1.", "1 ."),
        ("1.FILTER", "1 . FILTER"),
        ("true.FILTER", "true . FILTER"),
        ("true.:a", "true . :a"),
        (":p?/^:q*|!a", ":p ? / ^ :q * | ! a"),
        ('"a"^^:t,"b"@en;', '"a" ^^ :t , "b" @en ;'),
        ("SERVICE<a>{}", "SERVICE <a> { }"),
        ("<<(?s ?p <o>)>>", "<< ( ?s ?p <o> ) >>"),
        ("~:r{|:p 1|}", "~ :r {| :p 1 |}"),
        ("\ufeffASK\r\n{\t}\r", "ASK { }"),
    ],
)
def test_where_tokens_end(text, pieces):
    assert [token.text for token in tokens_of(text)] == pieces.split()


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_comment_ends_with_its_line(newline):
    tokens, comments = tokenize(f'<#a> "#b" # SERVICE <c> {{ "{newline}?d # e')
    assert [token.key for token in tokens] == ["iri", "string", "var", "end"]
    assert comments == ['# SERVICE <c> { "', "# e"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('?s "abc', "unclosed string at line 1, column 4"),
        ("\r\n 'a\nb'", "unclosed string at line 2, column 2"),
        ('"""a""', "unclosed string at line 1, column 1"),
        ("?s\n`", "unexpected '`' at line 2, column 1"),
        ("?s\u00a0?p", r"unexpected '\xa0' at line 1, column 3"),
        ("\x1b[2J", r"unexpected '\x1b' at line 1, column 1"),
        (r"?a\u0020b", r"unexpected '\\' at line 1, column 3"),
        (r"?a\U0000007D", r"unexpected '\\' at line 1, column 3"),
        (r"?a\uD800", r"unexpected '\\' at line 1, column 3"),
    ],
)
def test_an_error_names_its_cause_and_place(text, message):
    with pytest.raises(UnreadableQuery) as error:
        tokenize(text)
    assert str(error.value) == message


@pytest.mark.parametrize(
    ("written", "meant"),
    [(r"caf\u00E9", "café"), (r"\U0001F600", "😀"), (r"a\#b\.", "a#b."), ("a%20b", "a%20b")],
)
def test_escapes(written, meant):
    assert unescape(written) == meant


def test_every_kind_of_line_end_counts_once():
    text = "a\nb\r\nc\r d"
    places = [Lines(text).locate(text.index(letter)) for letter in "abcd"]
    assert places == [(1, 1), (2, 1), (3, 1), (4, 2)]
