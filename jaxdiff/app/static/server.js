// Talking to the server. Aborting a request also stops its work there.
export class Gone extends Error {}

async function post(address, body, signal) {
  let response;
  try {
    response = await fetch(address, { method: "POST", body, signal });
  } catch (error) {
    if (signal.aborted) throw error;
    throw new Error("The app does not answer. Start `jaxdiff app` again, and open the address that it prints.");
  }
  if (response.ok) return response;
  const Failure = response.status === 410 ? Gone : Error;
  throw new Failure(await response.text());
}

// `brought` is a File or an example's name. The result is the server's key for it.
export async function send(brought, signal) {
  const response = typeof brought === "string"
    ? await post(`examples/${encodeURIComponent(brought)}`, null, signal)
    : await post(`files?name=${encodeURIComponent(brought.name)}`, brought, signal);
  return (await response.json()).source;
}

// The server writes a line of JSON for each report of progress, and a last one with the reply.
export async function ask(view, request, signal, onProgress) {
  const response = await post(`views/${view}`, JSON.stringify(request), signal);
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const lines = chunk.value.split("\n");
    lines[0] = unfinished + lines[0];
    unfinished = lines.pop();
    for (const message of lines.map(line => JSON.parse(line))) {
      if (message.error) throw new Error(message.error);
      if (!message.progress) return message;
      onProgress(message.progress);
    }
  }
  throw new Error("The app stopped before it had answered.");
}
