import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { createServer, request as forward } from "node:http";
import { join } from "node:path";
import { test } from "node:test";
import { promisify } from "node:util";

import { eventually, newFolder, startDrupe } from "../harness.js";

const folder = newFolder();
const run = async (tool, ...words) =>
  (await promisify(execFile)(tool, ["-v", "error", ...words], { cwd: folder, env: { PATH: process.env.PATH }, timeout: 60_000 })).stdout;
const split = (line) => line.split(" ");

const describeMedia = (input) => run("ffprobe", ...split("-show_entries stream=codec_name,width:format=duration -of csv"), input);

async function frames(input, { from = 0, count = 1000 } = {}) {
  const sums = await run("ffmpeg", ...split(from ? `-xerror -ss ${from} -i` : "-xerror -i"), input, ...split(`-an -frames:v ${count} -f framemd5 -`));
  assert.match(sums, /, [0-9a-f]{32}\n/);
  return sums;
}

// Noise does not compress, so twenty seconds are far more than a cache reads ahead.
await run(
  "ffmpeg",
  ...split("-f lavfi -i testsrc=s=320x240:r=10:d=20,noise=alls=40:allf=t -f lavfi -i sine=d=20"),
  ...split("-c:v libx264 -preset ultrafast -crf 16 -g 10 -pix_fmt yuv420p -c:a aac clip.mp4"),
);

/** Uploads a file of the folder, and returns the name that it has on a server. */
async function publish(server, name) {
  const response = await fetch(`${server}/upload`, { method: "PUT", body: readFileSync(join(folder, name)) });
  assert.ok(response.ok);
  return `${(await response.json()).sha256}.${name.split(".").pop()}`;
}

/** Uploads a playlist after all that it names, with hashes for names as Nostr clients write it. */
async function publishPlaylist(server, name) {
  let text = readFileSync(join(folder, name), "utf8");
  for (const [file] of text.matchAll(/\w+\.(ts|m4s|mp4|m3u8|key)/g)) {
    text = text.replace(file, await (file.endsWith(".m3u8") ? publishPlaylist : publish)(server, file));
  }
  writeFileSync(join(folder, `hashed-${name}`), text);
  return publish(server, `hashed-${name}`);
}

/** Passes ranges on to a server, but holds a whole blob at its first MiB until it is released. */
async function startSlowFill(t, server) {
  let release;
  const released = new Promise((resolve) => (release = resolve));
  const proxy = createServer((request, response) => {
    forward(server + request.url, { headers: request.headers }, async (answer) => {
      response.writeHead(answer.statusCode, answer.headers);
      // The cache asks for a fill, also one that it resumes, with no last byte.
      const isFill = !/\d$/.test(request.headers.range ?? "");
      const body = Buffer.concat(await answer.toArray());
      const early = isFill && request.headers.range ? 0 : 1 << 20;
      response.write(body.subarray(0, early));
      if (isFill) await released;
      response.end(body.subarray(early));
    }).end();
  });
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  t.after(() => proxy.close().closeAllConnections());
  return { url: `http://127.0.0.1:${proxy.address().port}`, release };
}

const countHeld = async (server) => (await (await fetch(`${server}/list`)).json()).length;

test("an MP4 with its index at the end is read and sought before the cache has it", { timeout: 120_000 }, async (t) => {
  const bytes = readFileSync(join(folder, "clip.mp4"));
  assert.ok(bytes.length > 6 << 20 && bytes.lastIndexOf("moov") > bytes.length * 0.99);
  const origin = await startDrupe(t, { FEATURE_UPLOAD_ENABLED: "open" });
  const slow = await startSlowFill(t, origin.url);
  const edge = await startDrupe(t, { UPSTREAM_SERVERS: slow.url });
  const url = `${edge.url}/${await publish(origin.url, "clip.mp4")}`;

  assert.equal(await describeMedia(url), await describeMedia("clip.mp4"));
  for (const from of [10, 19]) assert.equal(await frames(url, { from, count: 5 }), await frames("clip.mp4", { from, count: 5 }));
  assert.equal(await countHeld(edge.url), 0);

  slow.release();
  assert.equal(await frames(url), await frames("clip.mp4"));
  await eventually("the edge holds the clip", async () => (await countHeld(edge.url)) > 0);
});

for (const [kind, files] of [["mpegts", 12], ["fmp4", 13]]) {
  test(`an HLS stream in ${kind} plays through a cold cache, and from a mirror`, { timeout: 120_000 }, async (t) => {
    await run("ffmpeg", ...split(`-i clip.mp4 -c copy -hls_time 2 -hls_playlist_type vod -hls_segment_type ${kind} -master_pl_name all${kind}.m3u8 ${kind}.m3u8`));
    const local = `all${kind}.m3u8`;
    const origin = await startDrupe(t, { FEATURE_UPLOAD_ENABLED: "open" });
    const name = await publishPlaylist(origin.url, local);

    const edge = await startDrupe(t, { UPSTREAM_SERVERS: origin.url });
    assert.equal(await describeMedia(`${edge.url}/${name}`), await describeMedia(local));
    // FFmpeg 5.1 cannot seek in fMP4 segments, even on disk.
    const part = { from: kind === "fmp4" ? 0 : 13, count: 5 };
    assert.equal(await frames(`${edge.url}/${name}`, part), await frames(local, part));
    assert.equal(await frames(`${edge.url}/${name}`), await frames(local));
    assert.equal(await countHeld(edge.url), files);

    const mirror = await startDrupe(t, { FEATURE_MIRROR_ENABLED: "open", UPSTREAM_ALLOW_NETS: "127.0.0.1" });
    const answer = await fetch(`${mirror.url}/mirror`, { method: "PUT", body: JSON.stringify({ url: `${origin.url}/${name}` }) });
    await eventually("the mirror holds every file", async () => (await countHeld(mirror.url)) >= files);
    await origin.stop();
    assert.equal(await frames((await answer.json()).url), await frames(local));
  });
}

test("an HLS stream plays through the local cache by the hint of its master playlist", { timeout: 180_000 }, async (t) => {
  writeFileSync(join(folder, "secret.key"), "0123456789abcdef");
  writeFileSync(join(folder, "keyinfo"), "secret.key\nsecret.key\n");
  // Two variants share a rendition of the sound, and their segments are over 1 MiB.
  const variants = [...split("-i clip.mp4 -map 0:v -map 0:v -map 0:a -c copy -hls_time 5 -hls_playlist_type vod -var_stream_map"), "v:0,agroup:a v:1,agroup:a a:0,agroup:a"];
  const origin = await startDrupe(t, { FEATURE_UPLOAD_ENABLED: "open" });
  for (const [kind, flags, tag] of [
    ["mapped", "-hls_segment_type fmp4", "#EXT-X-MAP"],
    ["encrypted", "-hls_key_info_file keyinfo", "#EXT-X-KEY"],
    ["ranges", "-hls_flags single_file", "#EXT-X-BYTERANGE"],
  ]) {
    await run("ffmpeg", ...variants, ...split(`${flags} -master_pl_name ${kind}.m3u8 ${kind}%v.m3u8`));
    assert.ok(readFileSync(join(folder, `${kind}.m3u8`), "utf8").includes("#EXT-X-MEDIA:"));
    assert.ok(readFileSync(join(folder, `${kind}0.m3u8`), "utf8").includes(tag));
    const name = await publishPlaylist(origin.url, `${kind}.m3u8`);
    const want = await frames(`${origin.url}/${name}`);
    const settings = { UPSTREAM_ALLOW_NETS: "127.0.0.1", STORAGE_PATH: newFolder() };

    // The first play stops early, so that after the restart the playlists are held and most segments are not.
    const first = await startDrupe(t, settings, "cache");
    assert.equal(await frames(`${first.url}/${name}?xs=${origin.url}`, { count: 5 }), await frames(`${origin.url}/${name}`, { count: 5 }));
    await first.stop();
    const second = await startDrupe(t, settings, "cache");
    assert.equal(await frames(`${second.url}/${name}?xs=${origin.url}`), want);
  }
});
