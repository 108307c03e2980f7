// Keeps to one thing a line: no chained declarations, and no comma or `void` operator to hide a statement in.
const plugin: Deno.lint.Plugin = {
  name: "sluice",
  rules: {
    "one-thing-a-line": {
      create(context) {
        // Tests may be terse, and other servers are kept as they were measured.
        if (/[\\/](tests|peers)[\\/]([\w-]+[\\/]){0,2}[\w.-]+$/.test(context.filename)) return {};
        return {
          VariableDeclaration(node) {
            if (node.declarations.length === 1) return;
            const prefix = `${node.parent.type === "ExportNamedDeclaration" ? "export " : ""}${node.kind} `;
            const parts = node.declarations.map((part) => context.sourceCode.getText(part));
            const fix = (fixer: Deno.lint.Fixer): Deno.lint.Fix =>
              fixer.replaceText(node, `${node.kind} ${parts.join(`;\n${prefix}`)};`);
            const isInLoopHead = node.parent.type === "ForStatement";
            context.report({ node, message: "Declare one name in a statement", fix: isInLoopHead ? undefined : fix });
          },
          SequenceExpression(node) {
            context.report({ node, message: "Write separate statements instead of the comma operator" });
          },
          UnaryExpression(node) {
            if (node.operator === "void") context.report({ node, message: "Write a statement instead of `void`" });
          },
        };
      },
    },
  },
};

export default plugin;
