#include "server/config/option_spec.h"

#include "formats/image/locate.h"
#include "formats/image/registry.h"
#include "server/nbd/protocol.h"

namespace diskport {
namespace {

OptionSpec repeatable(OptionSpec spec) {
  spec.is_repeatable = true;
  return spec;
}

OptionSpec path_option(std::string name, std::string value_name, std::filesystem::path& target,
                       std::string help) {
  return {std::move(name),   0,
          OptionSpec::kPath, std::move(value_name),
          std::move(help),   [&target](const std::string& path) { target = path; }};
}

std::string real_directory(const std::string& path) {
  const LocationPtr directory = locate(path);
  if (!directory->is_directory()) fail(ENOTDIR, "{}: not a directory", path);
  return directory->canonical_name();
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

OptionSpec switch_option(std::string name, char letter, bool& target, std::string help) {
  return {std::move(name),     letter,
          OptionSpec::kSwitch, "",
          std::move(help),     [&target](const std::string& word) { target = word == "on"; }};
}

OptionSpec text_option(std::string name, char letter, std::string value_name, std::string& target,
                       std::string help) {
  return {std::move(name),
          letter,
          OptionSpec::kValue,
          std::move(value_name),
          std::move(help),
          [&target](const std::string& text) { target = parse_protocol_string(text); }};
}

OptionSpec format_option(OpenOptions& options) {
  Choices<std::string> formats;
  for (const Driver* driver : all_drivers()) formats.emplace_back(driver->name(), driver->name());
  return choice_option("format", 'f', formats, options.format,
                       "The format, if it is not to be recognised by content");
}

OptionSpec index_directory_option(OpenOptions& options) {
  return path_option("index-dir", "DIR", options.index.directory,
                     "Keep indexes here ($XDG_CACHE_HOME/diskport)");
}

OptionSpec passphrase_option(OpenOptions& options) {
  return repeatable(
      {"passphrase-file", 0, OptionSpec::kPath, "FILE",
       "Holds the passphrase; repeat it for a chain with several",
       [&](const std::string& path) { options.passphrases.files.emplace_back(path); }});
}

OptionSpecs path_policy_options(OpenOptions& options) {
  return {repeatable({"allow-path", 0, OptionSpec::kPath, "DIR",
                      "Follow backing and data files below this directory (repeatable)",
                      [&](const std::string& path) {
                        options.paths.allowed_directories.push_back(real_directory(path));
                      }}),
          switch_option("confine", 0, options.paths.confine,
                        "Follow no other backing file outside the image's directory")};
}

OptionSpecs ExportConfigBuilder::disk_options() {
  const Choices<CacheMode> cache_modes{{"writeback", CacheMode::kWriteback},
                                       {"writethrough", CacheMode::kWritethrough},
                                       {"none", CacheMode::kNone},
                                       {"directsync", CacheMode::kDirectSync},
                                       {"unsafe", CacheMode::kUnsafe}};
  const Choices<bool> discard_modes{
      {"unmap", true}, {"on", true}, {"ignore", false}, {"off", false}};
  const Choices<DetectZeroes> detect_modes{
      {"off", DetectZeroes::kOff}, {"on", DetectZeroes::kOn}, {"unmap", DetectZeroes::kUnmap}};
  OpenOptions& open = config.open;
  OptionSpecs specs{
      switch_option("read-only", 'r', read_only, "Refuse writes"),
      format_option(open),
      switch_option("snapshot", 's', open.temporary_overlay,
                    "Take writes into a temporary overlay in $TMPDIR"),
      text_option("load-snapshot", 'l', "NAME|ID", open.selection.snapshot,
                  "Serve this internal snapshot, read-only"),
      {"offset", 'o', OptionSpec::kValue, "SIZE", "Start the export this far into the disk",
       [this](const std::string& size) { config.exported.offset = parse_size(size); }},
      switch_option("salvage", 0, open.salvage,
                    "Serve all that is left of a damaged file, and zeros for the rest"),
      passphrase_option(open),
      index_directory_option(open),
      choice_option("cache", 0, cache_modes, open.file.cache,
                    "Use of the host's page cache (writeback)"),
      choice_option("discard", 0, discard_modes, config.exported.discard,
                    "Whether trimming frees storage (unmap)"),
      choice_option("detect-zeroes", 0, detect_modes, config.exported.detect_zeroes,
                    "Turn writes of zeros into zeroing (off)")};
  for (OptionSpec& spec : path_policy_options(open)) specs.push_back(std::move(spec));
  return specs;
}

OptionSpecs ExportConfigBuilder::export_options() {
  return {switch_option("writable", 0, writable, "Allow writes to the images of a directory"),
          text_option("description", 'D', "TEXT", config.exported.description,
                      "Describe the exports to clients"),
          switch_option("snapshots", 0, config.open.selection.all_snapshots,
                        "Also export each internal snapshot, as @NAME"),
          switch_option("allocation-depth", 'A', config.exported.allocation_depth,
                        "Offer qemu:allocation-depth"),
          repeatable({"bitmap", 'B', OptionSpec::kValue, "NAME",
                      "Offer qemu:dirty-bitmap:NAME (repeatable)", [this](const std::string& name) {
                        config.open.selection.bitmaps.push_back(name);
                      }})};
}

ExportConfig ExportConfigBuilder::finish() const {
  if (read_only && writable)
    fail(EINVAL, "read-only and writable contradict each other; give one of them");
  if (config.exported.detect_zeroes == DetectZeroes::kUnmap && !config.exported.discard) {
    fail(EINVAL, "detect-zeroes=unmap needs discard=unmap");
  }
  const bool is_read_only_by_default =
      names_directory(config.path) && !config.open.temporary_overlay;
  ExportConfig finished = config;
  finished.open.file.writable =
      !read_only && !config.access.writers.empty() && (writable || !is_read_only_by_default);
  return finished;
}

OptionSpec aio_option(Config& config) {
  const Choices<Aio> engines{{"io_uring", Aio::kIoUring}, {"threads", Aio::kThreads}};
  return choice_option("aio", 0, engines, config.fixed.aio, "How to wait for the disk (io_uring)");
}

OptionSpec cache_size_option(Config& config) {
  return {"cache-size",
          0,
          OptionSpec::kValue,
          "SIZE",
          "Memory for tables and decoded data (256M)",
          [&](const std::string& text) {
            config.fixed.cache_size = parse_size(text);
            if (config.fixed.cache_size < 64 * kKiB)
              fail(EINVAL, "\"{}\" is too small; give 64k or more", text);
          }};
}

OptionSpec metrics_option(Config& config) {
  return {"metrics",
          0,
          OptionSpec::kValue,
          "ADDRESS:PORT",
          "Serve Prometheus metrics at /metrics there",
          [&](const std::string& text) { config.fixed.metrics = parse_host_and_port(text); }};
}

OptionSpec connections_option(Config& config) {
  return {"shared",
          'e',
          OptionSpec::kValue,
          "N",
          "Take at most N connections (1024); 0 for no limit",
          [&](const std::string& count) {
            config.limits.connections = parse_number(count, 0, INT32_MAX);
          }};
}

OptionSpecs tls_options(TlsConfig& tls) {
  const Choices<TlsMode> modes{
      {"off", TlsMode::kOff}, {"on", TlsMode::kOn}, {"require", TlsMode::kRequire}};
  return {choice_option("mode", 0, modes, tls.mode,
                        "Whether clients may or must use TLS (require, if there are credentials)"),
          path_option("certificates", "DIR", tls.certificates,
                      "Holds server-cert.pem, server-key.pem and ca-cert.pem"),
          switch_option("verify-peer", 0, tls.verify_peer,
                        "Demand a client certificate, and honour ca-crl.pem"),
          path_option("psk", "FILE", tls.psk_file, "Pre-shared keys, as psktool writes them")};
}

}  // namespace diskport
