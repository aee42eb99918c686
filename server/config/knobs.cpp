#include "server/config/knobs.h"

#include "formats/image/registry.h"
#include "server/nbd/protocol.h"

namespace diskport {
namespace {

Knob repeatable(Knob knob) {
  knob.is_repeatable = true;
  return knob;
}

Knob path_knob(std::string name, std::string value_name, std::filesystem::path& target,
               std::string help) {
  return {std::move(name), 0,
          Knob::kPath,     std::move(value_name),
          std::move(help), [&target](const std::string& path) { target = path; }};
}

std::filesystem::path real_directory(const std::filesystem::path& path) {
  const FileLocation directory(path);
  if (!S_ISDIR(directory.status().st_mode)) fail(ENOTDIR, "{}: not a directory", path.native());
  return directory.real_path();
}

// "HOST:PORT", "[::1]:PORT", or ":PORT" for loopback.
ListenAddress parse_host_and_port(const std::string& text) {
  const size_t colon = text.rfind(':');
  if (colon == std::string::npos) fail(EINVAL, "\"{}\" is not ADDRESS:PORT", text);
  std::string host = text.substr(0, colon);
  if (host.starts_with('[') && host.ends_with(']')) host = host.substr(1, host.size() - 2);
  return {.path = {}, .host = host, .port = parse_port(text.substr(colon + 1))};
}

}  // namespace

std::string parse_protocol_string(const std::string& text) {
  if (text.size() > nbd::kMaxStringSize || text.find('\0') != std::string::npos) {
    fail(EINVAL, "the text is longer than 4,096 bytes or has a NUL in it");
  }
  return text;
}

std::string parse_host(const std::string& text) {
  if (std::ranges::count(text, ':') == 1 || text.find_first_of("[/") != std::string::npos) {
    fail(EINVAL,
         "\"{}\" is more than an address; give the port by itself, and no brackets or range", text);
  }
  return text;
}

uint16_t parse_port(const std::string& text) {
  return static_cast<uint16_t>(parse_number(text, 0, UINT16_MAX));
}

Knob switch_knob(std::string name, char letter, bool& target, std::string help) {
  return {std::move(name), letter,
          Knob::kSwitch,   "",
          std::move(help), [&target](const std::string& word) { target = word == "on"; }};
}

Knob text_knob(std::string name, char letter, std::string value_name, std::string& target,
               std::string help) {
  return {std::move(name),
          letter,
          Knob::kValue,
          std::move(value_name),
          std::move(help),
          [&target](const std::string& text) { target = parse_protocol_string(text); }};
}

Knob format_knob(OpenOptions& options) {
  Choices<std::string> formats;
  for (const std::string_view name : format_names()) formats.emplace_back(name, name);
  return choice_knob("format", 'f', formats, options.format,
                     "The format, if it is not to be recognised by content");
}

Knob index_directory_knob(OpenOptions& options) {
  return path_knob("index-dir", "DIR", options.index.directory,
                   "Keep indexes here ($XDG_CACHE_HOME/diskport)");
}

Knob passphrase_knob(OpenOptions& options) {
  return repeatable(
      {"passphrase-file", 0, Knob::kPath, "FILE",
       "Holds the passphrase; repeat it for a chain with several",
       [&](const std::string& path) { options.passphrases.files.emplace_back(path); }});
}

Knobs path_policy_knobs(OpenOptions& options) {
  return {repeatable({"allow-path", 0, Knob::kPath, "DIR",
                      "Follow backing and data files below this directory (repeatable)",
                      [&](const std::string& path) {
                        options.paths.allowed_directories.push_back(real_directory(path));
                      }}),
          switch_knob("confine", 0, options.paths.confine,
                      "Follow no other backing file outside the image's directory")};
}

Knobs ShareDraft::disk_knobs() {
  const Choices<CacheMode> cache_modes{{"writeback", CacheMode::kWriteback},
                                       {"writethrough", CacheMode::kWritethrough},
                                       {"none", CacheMode::kNone},
                                       {"directsync", CacheMode::kDirectSync},
                                       {"unsafe", CacheMode::kUnsafe}};
  const Choices<bool> discard_modes{
      {"unmap", true}, {"on", true}, {"ignore", false}, {"off", false}};
  const Choices<DetectZeroes> detect_modes{
      {"off", DetectZeroes::kOff}, {"on", DetectZeroes::kOn}, {"unmap", DetectZeroes::kUnmap}};
  OpenOptions& open = share.open;
  Knobs knobs{switch_knob("read-only", 'r', read_only, "Refuse writes"),
              format_knob(open),
              switch_knob("snapshot", 's', open.temporary_overlay,
                          "Take writes into a temporary overlay in $TMPDIR"),
              text_knob("load-snapshot", 'l', "NAME|ID", open.selection.snapshot,
                        "Serve this internal snapshot, read-only"),
              {"offset", 'o', Knob::kValue, "SIZE", "Start the export this far into the disk",
               [this](const std::string& size) { share.exported.offset = parse_size(size); }},
              switch_knob("salvage", 0, open.salvage,
                          "Serve all that is left of a damaged file, and zeros for the rest"),
              passphrase_knob(open),
              index_directory_knob(open),
              choice_knob("cache", 0, cache_modes, open.file.cache,
                          "Use of the host's page cache (writeback)"),
              choice_knob("discard", 0, discard_modes, share.exported.discard,
                          "Whether trimming frees storage (unmap)"),
              choice_knob("detect-zeroes", 0, detect_modes, share.exported.detect_zeroes,
                          "Turn writes of zeros into zeroing (off)")};
  for (Knob& knob : path_policy_knobs(open)) knobs.push_back(std::move(knob));
  return knobs;
}

Knobs ShareDraft::export_knobs() {
  return {switch_knob("writable", 0, writable, "Allow writes to the images of a directory"),
          text_knob("description", 'D', "TEXT", share.exported.description,
                    "Describe the exports to clients"),
          switch_knob("snapshots", 0, share.open.selection.all_snapshots,
                      "Also export each internal snapshot, as @NAME"),
          switch_knob("allocation-depth", 'A', share.exported.allocation_depth,
                      "Offer qemu:allocation-depth"),
          repeatable(
              {"bitmap", 'B', Knob::kValue, "NAME", "Offer qemu:dirty-bitmap:NAME (repeatable)",
               [this](const std::string& name) { share.open.selection.bitmaps.push_back(name); }})};
}

ShareSettings ShareDraft::finish() const {
  if (read_only && writable)
    fail(EINVAL, "read-only and writable contradict each other; give one of them");
  if (share.exported.detect_zeroes == DetectZeroes::kUnmap && !share.exported.discard) {
    fail(EINVAL, "detect-zeroes=unmap needs discard=unmap");
  }
  std::error_code ignored;
  const bool is_guarded =
      std::filesystem::is_directory(share.path, ignored) && !share.open.temporary_overlay;
  ShareSettings finished = share;
  finished.open.file.writable =
      !read_only && !share.access.writers.empty() && (writable || !is_guarded);
  return finished;
}

Knob aio_knob(Settings& settings) {
  const Choices<Aio> engines{{"io_uring", Aio::kIoUring}, {"threads", Aio::kThreads}};
  return choice_knob("aio", 0, engines, settings.fixed.aio, "How to wait for the disk (io_uring)");
}

Knob cache_size_knob(Settings& settings) {
  return {"cache-size",
          0,
          Knob::kValue,
          "SIZE",
          "Memory for tables and decoded data (256M)",
          [&](const std::string& text) {
            settings.fixed.cache_size = parse_size(text);
            if (settings.fixed.cache_size < 64 * kKiB)
              fail(EINVAL, "\"{}\" is too small; give 64k or more", text);
          }};
}

Knob metrics_knob(Settings& settings) {
  return {"metrics",
          0,
          Knob::kValue,
          "ADDRESS:PORT",
          "Serve Prometheus metrics at /metrics there",
          [&](const std::string& text) { settings.fixed.metrics = parse_host_and_port(text); }};
}

Knob connections_knob(Settings& settings) {
  return {"shared",
          'e',
          Knob::kValue,
          "N",
          "Take at most N connections (1024); 0 for no limit",
          [&](const std::string& count) {
            settings.limits.connections = parse_number(count, 0, INT32_MAX);
          }};
}

Knobs tls_knobs(TlsSettings& tls) {
  const Choices<TlsMode> modes{
      {"off", TlsMode::kOff}, {"on", TlsMode::kOn}, {"require", TlsMode::kRequire}};
  return {choice_knob("mode", 0, modes, tls.mode,
                      "Whether clients may or must use TLS (require, if there are credentials)"),
          path_knob("certificates", "DIR", tls.certificates,
                    "Holds server-cert.pem, server-key.pem and ca-cert.pem"),
          switch_knob("verify-peer", 0, tls.verify_peer,
                      "Demand a client certificate, and honour ca-crl.pem"),
          path_knob("psk", "FILE", tls.psk_file, "Pre-shared keys, as psktool writes them")};
}

}  // namespace diskport
