// Lets Node import a .wasm file as a bundler would: as a function that instantiates it.
export async function load(url, context, next) {
  if (!url.endsWith('.wasm')) return next(url, context);
  const source = `import { readFileSync } from 'node:fs';
    export default (imports) => WebAssembly.instantiate(readFileSync(new URL(${JSON.stringify(url)})), imports);`;
  return { format: 'module', source, shortCircuit: true };
}
