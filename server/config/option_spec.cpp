#include "server/config/option_spec.h"

#include "formats/image/locate.h"
#include "formats/image/registry.h"
#include "formats/volumes/partition_table.h"
#include "io/base/text.h"
#include "io/local/local_location.h"
#include "io/remote/url.h"
#include "server/nbd/protocol.h"

namespace diskport {
namespace {

constexpr uint64_t kMinCacheSize = 64 * kKiB;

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
  const LocationPtr directory = LocalLocation::find(path);
  if (!directory->is_directory()) fail(ENOTDIR, "{}: not a directory", path);
  return directory->canonical_name();
}

// Parses "HOST:PORT", "[::1]:PORT", or ":PORT", which means loopback.
ListenAddress parse_host_and_port(const std::string& text) {
  const size_t colon = text.rfind(':');
  if (colon == std::string::npos) fail(EINVAL, "\"{}\" is not ADDRESS:PORT", text);
  std::string host = text.substr(0, colon);
  if (host.starts_with('[') && host.ends_with(']')) host = host.substr(1, host.size() - 2);
  return {.path = {}, .host = host, .port = parse_port(text.substr(colon + 1))};
}

}  // namespace

void OptionSpec::take(const std::string& value) const {
  if (is_path() && value.empty()) fail(EINVAL, "the path is empty");
  const std::string quoted = safe_to_quote(value);
  if (quoted == value) return set(value);
  if (kind == kPath) fail(EINVAL, "\"{}\" is not a local path", quoted);
  try {
    set(value);
  } catch (const Error& error) {
    if (kind == kLocation) throw;
    fail(error.code(), "\"{}\" is not a valid value", quoted);
  }
}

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

Choices<std::string> format_choices(const std::function<bool(const Driver&)>& has_property) {
  Choices<std::string> formats;
  for (const Driver* driver : all_drivers()) {
    if (!has_property(*driver)) continue;
    formats.emplace_back(driver->name(), driver->name());
    if (!driver->traits().alias.empty())
      formats.emplace_back(driver->traits().alias, driver->name());
  }
  return formats;
}

OptionSpec rate_option(uint64_t& target, std::string help) {
  constexpr uint64_t kMinRate = 64 * kKiB;
  return {
      "rate", 0, OptionSpec::kValue, "SIZE", std::move(help), [&target](const std::string& size) {
        target = parse_size(size);
        if (target < kMinRate) fail(EINVAL, "\"{}\" is too little; give 64k or more", size);
      }};
}

OptionSpec format_option(OpenOptions& options) {
  const Choices<std::string> formats =
      format_choices([](const Driver& /*driver*/) { return true; });
  return choice_option("format", 'f', formats, options.format,
                       "Image format (default: detected from the content)");
}

OptionSpec index_directory_option(OpenOptions& options) {
  return path_option("index-dir", "DIR", options.index.directory,
                     "Directory for indexes (default: $XDG_CACHE_HOME/diskport)");
}

OptionSpec passphrase_option(OpenOptions& options) {
  return repeatable(
      {"passphrase-file", 0, OptionSpec::kPath, "FILE",
       "Read a passphrase from FILE (repeat for several encrypted layers)",
       [&](const std::string& path) { options.passphrases.files.emplace_back(path); }});
}

OptionSpec key_file_option(OpenOptions& options) {
  return repeatable(
      {"keyfile", 0, OptionSpec::kPath, "FILE",
       "Read a key of Proxmox Backup Server from FILE (repeat for several keys)",
       [&](const std::string& path) { options.passphrases.key_files.emplace_back(path); }});
}

OptionSpec no_lock_option(OpenOptions& options) {
  return {"no-lock",
          0,
          OptionSpec::kSwitch,
          "",
          "Take no locks, for a file system that has none",
          [&](const std::string& word) {
            if (word == "on") options.file.locking = Locking::kThisProcess;
          }};
}

OptionSpecs remote_options(OpenOptions& options) {
  constexpr uint64_t kMaxTimeout = 3600;
  RemoteOptions& remote = options.paths.remote;
  return {{"ca-file", 0, OptionSpec::kPath, "FILE",
           "For HTTPS, also trust the certificate authorities in this PEM file",
           [&](const std::string& path) { remote.ca_file = std::filesystem::absolute(path); }},
          {"remote-timeout", 0, OptionSpec::kValue, "SECONDS",
           "Fail a request to remote storage that gets no answer for this long (default: 30)",
           [&](const std::string& text) {
             remote.timeout = std::chrono::seconds(parse_number(text, 1, kMaxTimeout));
           }}};
}

OptionSpecs path_policy_options(OpenOptions& options) {
  OptionSpecs specs{
      repeatable({"backing", 0, OptionSpec::kLocation, "FILE",
                  "Use FILE in place of the recorded backing file (repeat for deeper layers)",
                  [&](const std::string& path) { options.backing.push_back({path, ""}); }}),
      repeatable({"allow-path", 0, OptionSpec::kPath, "DIR",
                  "Allow backing files and data files under DIR (repeatable)",
                  [&](const std::string& path) {
                    options.paths.allowed_directories.push_back(real_directory(path));
                  }}),
      repeatable({"allow-url", 0, OptionSpec::kValue, "PREFIX",
                  "Allow backing files and data files whose URL starts with PREFIX (repeatable)",
                  [&](const std::string& prefix) {
                    if (!protocol_of(prefix))
                      fail(EINVAL,
                           "\"{}\" is not the start of a URL, such as https://HOST/DIRECTORY/",
                           prefix);
                    options.paths.remote.allowed_urls.push_back(prefix);
                  }}),
      switch_option("confine", 0, options.paths.confine,
                    "Refuse all backing files outside the image's directory and --allow-path")};
  for (OptionSpec& spec : remote_options(options)) specs.push_back(std::move(spec));
  return specs;
}

OptionSpecs ExportConfigBuilder::reading_options() {
  OpenOptions& open = config.open;
  OptionSpecs specs{
      format_option(open),
      text_option("load-snapshot", 'l', "NAME|ID", open.selection.snapshot,
                  "Use this internal snapshot, read-only"),
      switch_option("salvage", 0, open.salvage,
                    "Use a damaged file, with zeros for the data that is lost"),
      passphrase_option(open),
      key_file_option(open),
      no_lock_option(open),
      switch_option("force-share", 0, force_share,
                    "Read an image that another program is writing; the view may be inconsistent"),
      index_directory_option(open)};
  for (OptionSpec& spec : path_policy_options(open)) specs.push_back(std::move(spec));
  return specs;
}

OptionSpecs ExportConfigBuilder::volume_options() {
  return {{"volume", 0, OptionSpec::kValue, "NAME",
           "Use only this volume, as `diskport volumes` names it",
           [this](const std::string& name) {
             // Otherwise a script with an unset variable would get the whole disk.
             if (name.empty()) fail(EINVAL, "the name is empty");
             config.volume.name = name;
           }},
          {"partition", 'P', OptionSpec::kValue, "N", "Use only partition N of the main disk",
           [this](const std::string& number) {
             config.volume.partition =
                 static_cast<unsigned>(parse_number(number, 1, kMaxPartitionNumber));
           }}};
}

OptionSpecs ExportConfigBuilder::disk_options() {
  const Choices<CacheMode> cache_modes{{"writeback", CacheMode::kWriteback},
                                       {"writethrough", CacheMode::kWritethrough},
                                       {"none", CacheMode::kNone},
                                       {"off", CacheMode::kNone},
                                       {"directsync", CacheMode::kDirectSync},
                                       {"unsafe", CacheMode::kUnsafe}};
  const Choices<bool> discard_modes{
      {"unmap", true}, {"on", true}, {"ignore", false}, {"off", false}};
  const Choices<DetectZeroes> detect_modes{
      {"off", DetectZeroes::kOff}, {"on", DetectZeroes::kOn}, {"unmap", DetectZeroes::kUnmap}};
  OpenOptions& open = config.open;
  OptionSpecs specs{
      switch_option("read-only", 'r', read_only, "Refuse writes"),
      switch_option("snapshot", 's', open.temporary_overlay,
                    "Redirect writes to a temporary overlay in $TMPDIR"),
      path_option("restore-to", "TARGET", config.restore.target,
                  "Serve this qcow2 file, or a directory of them, while PATH is copied into it"),
      rate_option(config.restore.rate, "Restore at most this much in a second"),
      {"offset", 'o', OptionSpec::kValue, "SIZE", "Start the export at this offset in the disk",
       [this](const std::string& size) { config.exported.offset = parse_size(size); }},
      choice_option("cache", 0, cache_modes, open.file.cache,
                    "How to use the host's page cache (default: writeback)"),
      choice_option("discard", 0, discard_modes, config.exported.discard,
                    "Whether trim requests free storage (default: unmap)"),
      choice_option("detect-zeroes", 0, detect_modes, config.exported.detect_zeroes,
                    "Treat writes of all zeros as write-zeroes requests (default: off)")};
  for (OptionSpec& spec : volume_options()) specs.push_back(std::move(spec));
  for (OptionSpec& spec : reading_options()) specs.push_back(std::move(spec));
  return specs;
}

OptionSpecs ExportConfigBuilder::export_options() {
  return {
      switch_option("writable", 0, writable, "Allow writes to the images in a served directory"),
      text_option("description", 'D', "TEXT", config.exported.description,
                  "Description of the exports that clients are shown"),
      switch_option("snapshots", 0, config.open.selection.all_snapshots,
                    "Also export each internal snapshot, as @NAME"),
      switch_option("allocation-depth", 'A', config.exported.allocation_depth,
                    "Offer the qemu:allocation-depth metadata context"),
      repeatable(
          {"bitmap", 'B', OptionSpec::kValue, "NAME",
           "Offer the qemu:dirty-bitmap:NAME metadata context (repeatable)",
           [this](const std::string& name) { config.open.selection.bitmaps.push_back(name); }})};
}

void ExportConfigBuilder::choose_within(const std::string& part) {
  if (!config.volume.name.empty() && !part.empty())
    fail(EINVAL, "the name of a volume already says where it is; leave out -x");
  config.volume.part = part;
}

bool ExportConfigBuilder::is_writable(bool is_directory) const {
  const bool is_read_only_by_default = is_directory && !config.open.temporary_overlay;
  const bool may_write = !force_share || config.open.temporary_overlay;
  return may_write && !read_only && !config.access.writers.empty() &&
         (writable || !is_read_only_by_default);
}

ExportConfig ExportConfigBuilder::finish() const {
  if (read_only && writable)
    fail(EINVAL, "read-only and writable contradict each other; give one of them");
  if (!config.volume.name.empty() && config.volume.partition != 0)
    fail(EINVAL, "volume and partition contradict each other; give one of them");
  if (config.volume.is_made() && config.open.selection.all_snapshots)
    fail(EINVAL, "one volume is exported by itself; leave out snapshots");
  if (force_share && writable)
    fail(EINVAL, "force-share cannot write to the file; leave out writable");
  if (config.exported.detect_zeroes == DetectZeroes::kUnmap && !config.exported.discard) {
    fail(EINVAL, "detect-zeroes=unmap needs discard=unmap");
  }
  ExportConfig finished = config;
  finished.open.file.writable = is_writable(names_directory(config.path));
  if (!config.restore.target.empty()) {
    if (read_only || force_share || config.open.temporary_overlay)
      fail(EINVAL,
           "restore-to writes to its target; leave out read-only, snapshot and force-share");
    finished.open.file.writable = true;
    finished.if_directory.reset();
  } else if (config.restore.rate != 0) {
    fail(EINVAL, "rate limits only a restore; give restore-to, or leave it out");
  }
  if (force_share) {
    finished.open.file.locking = Locking::kForceShare;
    finished.open.servers = nullptr;
  }
  return finished;
}

OpenOptions ExportConfigBuilder::finish_for_reading() const {
  OpenOptions options = finish().open;
  options.file.writable = false;
  return options;
}

OptionSpec aio_option(Config& config) {
  // QEMU's "native" is Linux's older asynchronous interface, and io_uring does all that it does.
  const Choices<Aio> engines{
      {"io_uring", Aio::kIoUring}, {"threads", Aio::kThreads}, {"native", Aio::kIoUring}};
  return choice_option("aio", 0, engines, config.fixed.aio, "I/O engine (default: io_uring)");
}

OptionSpec cache_size_option(Config& config) {
  return {"cache-size",
          0,
          OptionSpec::kValue,
          "SIZE",
          "Size of the cache for tables, decoded data and remote blocks (default: 256M)",
          [&](const std::string& text) {
            config.fixed.cache_size = parse_size(text);
            if (config.fixed.cache_size < kMinCacheSize)
              fail(EINVAL, "\"{}\" is too small; give 64k or more", text);
          }};
}

OptionSpec metrics_option(Config& config) {
  return {"metrics",
          0,
          OptionSpec::kValue,
          "ADDRESS:PORT",
          "Serve Prometheus metrics at http://ADDRESS:PORT/metrics",
          [&](const std::string& text) { config.fixed.metrics = parse_host_and_port(text); }};
}

OptionSpec log_clients_option(Config& config) {
  return switch_option("log-clients", 0, config.logs_clients,
                       "Log each client's arrival and departure (default in a service)");
}

OptionSpec connections_option(Config& config) {
  return {"shared",
          'e',
          OptionSpec::kValue,
          "N",
          "Maximum number of connections, or 0 for no limit (default: 1024)",
          [&](const std::string& count) {
            config.limits.connections = parse_number(count, 0, INT32_MAX);
          }};
}

OptionSpecs tls_options(TlsConfig& tls) {
  const Choices<TlsMode> modes{
      {"off", TlsMode::kOff}, {"on", TlsMode::kOn}, {"require", TlsMode::kRequire}};
  return {choice_option(
              "mode", 0, modes, tls.mode,
              "Whether clients may or must use TLS (default: require if credentials are given)"),
          path_option("certificates", "DIR", tls.certificates,
                      "Directory with server-cert.pem, server-key.pem and ca-cert.pem"),
          {"verify-peer", 0, OptionSpec::kSwitch, "",
           "Require a client certificate (default: if there is a ca-cert.pem)",
           [&tls](const std::string& word) { tls.verify_peer = word == "on"; }},
          path_option("psk", "FILE", tls.psk_file, "File of pre-shared keys, in psktool's format")};
}

}  // namespace diskport
