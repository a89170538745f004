// Run from the repository's root, so that it covers the pages too.
import js from "@eslint/js";
import globals from "globals";

export default [
  js.configs.recommended,
  { files: ["internal/test/e2e/**"], languageOptions: { globals: globals.node } },
  { files: ["web/**", "internal/test/e2e/pages/**"], languageOptions: { globals: globals.browser } },
];
