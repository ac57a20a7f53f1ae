// Adding an example to one of a bucket's documents, beside what that has already.

/**
 * @param {string} text the policy so far, which may be empty
 * @param {object} statement
 */
export function withStatement(text, statement) {
  let policy;
  try {
    policy = text.trim() ? JSON.parse(text) : { Version: "2012-10-17" };
  } catch {
    policy = null;
  }
  if (typeof policy !== "object" || policy === null || Array.isArray(policy)) {
    throw new Error("The policy that is there is not valid JSON, so nothing was added to it.");
  }
  const statements = [policy.Statement ?? []].flat();
  if (statements.some((other) => JSON.stringify(other) === JSON.stringify(statement))) {
    return text;
  }
  return JSON.stringify({ ...policy, Statement: [...statements, statement] });
}

/**
 * @param {string} text the document so far, which may be empty
 * @param {string} root the name of its outermost element
 * @param {string} rule
 */
export function withRule(text, root, rule) {
  if (!text.trim()) {
    return `<${root}>${rule}</${root}>`;
  }
  const end = text.lastIndexOf(`</${root}`);
  if (end < 0) {
    throw new Error(`The text that is there does not end with </${root}>, so nothing was added to it.`);
  }
  return text.includes(rule) ? text : text.slice(0, end) + rule + text.slice(end);
}
