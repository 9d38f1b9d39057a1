// The current request as curl and as Python. Its arrays travel in request.json.

export function curl(url, needsKey, route) {
  const key = needsKey ? ' \\\n  -H "Authorization: Bearer $GREENOP_API_KEY"' : "";
  return `curl ${url}/${route}${key} \\\n  --data-binary @request.json`;
}

export function python(url, needsKey, route, { model, ...keys }) {
  const given = Object.entries(keys).filter(([, value]) => value !== undefined);
  return [
    "import json",
    "from greenop_client import Client, decode_array",
    "",
    'with open("request.json") as file:',
    '    body = json.load(file, object_hook=lambda x: decode_array(x) if "dtype" in x else x)',
    `with Client(${JSON.stringify(url)}) as client:${needsKey ? "  # reads GREENOP_API_KEY" : ""}`,
    `    result = client.${route}(`,
    `        ${JSON.stringify(model)},`,
    ...given.map(([name, value]) => `        ${name}=${["eta", "f", "times"].includes(name) ? `body["${name}"]` : JSON.stringify(value)},`),
    "    )",
    "print(result)",
  ].join("\n");
}
