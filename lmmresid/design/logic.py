"""Give logical values in an expression the meaning that they have in R.

In Python `a > 1 & a < 3` binds as `a > (1 & a) < 3`, and NumPy takes the sum of two conditions as "or".
"""

import ast
import re

from lmmresid.design.syntax import QUOTED

_OPERATORS = {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not ", "~": " not "}


def with_r_logic(expression: str) -> str:
    if not re.search("[<>!]|==", re.sub(QUOTED, "", expression)):
        return expression
    spelled = re.sub(
        rf"{QUOTED}|!=|&&?|\|\|?|[!~]", lambda match: _OPERATORS.get(match[0], match[0]), expression
    )
    try:
        tree = ast.parse(f"f({spelled})", mode="eval")  # it may be a list of arguments
    except SyntaxError:
        return expression  # evaluating it will say what is wrong
    return ast.unparse(_Elementwise().visit(tree))[2:-1]


class _Elementwise(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        function = "np.logical_and" if isinstance(node.op, ast.And) else "np.logical_or"
        combined, *others = map(self.visit, node.values)
        for other in others:
            combined = _call(function, combined, other)
        result: ast.expr = combined
        return result

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.op, ast.Not):
            return _call("np.logical_not", self.visit(node.operand))
        return ast.UnaryOp(node.op, self._counted(node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        return ast.BinOp(self._counted(node.left), node.op, self._counted(node.right))

    def _counted(self, node: ast.expr) -> ast.expr:
        """In arithmetic, a condition counts as 0 or 1."""
        visited: ast.expr = self.visit(node)
        is_number = isinstance(node, ast.Constant | ast.Name | ast.BinOp)
        return visited if is_number else ast.BinOp(ast.Constant(1), ast.Mult(), visited)


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.parse(function, mode="eval").body, list(arguments), [])
