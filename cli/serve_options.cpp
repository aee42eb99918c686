#include "cli/serve_options.h"

#include "cli/qemu/image_name.h"
#include "formats/image/locate.h"
#include "io/base/text.h"
#include "io/remote/url.h"
#include "server/nbd/protocol.h"

namespace diskport {
namespace {

constexpr std::string_view kJsonPrefix = "json:";

std::chrono::seconds parse_time_limit(const std::string& text) {
  const uint64_t seconds = parse_number(text, 0, INT32_MAX);
  return std::chrono::seconds(seconds == 0 ? INT32_MAX : seconds);
}

// Returns what the configuration file has in place of a flag.
std::string key_for(const std::string& flag) {
  const Choices<std::string_view> renamed{
      {"cache-size", "cache-size under [limits]"},
      {"export-name", "name under [[export]]"},
      {"handshake-limit", "negotiation-seconds under [limits]"},
      {"image-opts", "path and format under [[export]]"},
      {"nocache", R"(cache = "none" under [[export]])"},
      {"object", "passphrase-file under [[export]], or the keys of [tls]"},
      {"shared", "connections under [limits]"},
      {"tls", "mode under [tls]"},
      {"tls-no-verify-peer", "verify-peer = false under [tls]"},
      {"tls-creds", "certificates or psk under [tls]"}};
  for (const auto& [name, key] : renamed) {
    if (name == flag) return std::string(key);
  }
  if (flag.starts_with("tls-")) return flag.substr(flag.find('-') + 1) + " under [tls]";
  return flag == "aio" || flag == "log-clients" ? flag : flag + " under [[export]]";
}

}  // namespace

void ServeOptions::declare(Arguments& arguments) {
  arguments.operands("PATH", operands_,
                     "The images, archives or directories to serve; NAME=PATH names an export");
  arguments.add(builder_.disk_options());
  arguments.add(builder_.export_options());
  arguments.add(OptionSpecs{
      text_option("export-name", 'x', "NAME", builder_.config.name,
                  "The name of the export, if there is only one PATH"),
      {"socket", 'k', OptionSpec::kPath, "PATH", "Listen on a Unix socket",
       [this](const std::string& path) { sockets_.push_back(path); }},
      {"bind", 'b', OptionSpec::kValue, "ADDRESS",
       "Listen on this address (default: loopback, for root and the server's user only)",
       [this](const std::string& host) { hosts_.push_back(parse_host(host)); }},
      {"port", 'p', OptionSpec::kValue, "PORT",
       "Listen on this TCP port (default: 10809); 0 picks a free one",
       [this](const std::string& port) { port_ = parse_port(port); }},
      {"nocache", 'n', OptionSpec::kSwitch, "", "The same as --cache=none",
       [this](const std::string& /*on*/) { builder_.config.open.file.cache = CacheMode::kNone; }},
      {"handshake-limit", 0, OptionSpec::kValue, "SECONDS",
       "Time that a client has to negotiate, or 0 for no limit (default: 10)",
       [this](const std::string& text) {
         flags_.limits.negotiation_time = parse_time_limit(text);
       }},
      connections_option(flags_),
      cache_size_option(flags_),
      aio_option(flags_),
      metrics_option(flags_),
      log_clients_option(flags_)});
  for (OptionSpec& spec : tls_options(flags_.tls)) {
    spec.name = spec.name == "mode" ? "tls" : "tls-" + spec.name;
    arguments.add(spec);
  }
  arguments.add(OptionSpec{"tls-no-verify-peer", 0, OptionSpec::kSwitch, "",
                           "Let clients in without a certificate, although there is a ca-cert.pem",
                           [this](const std::string& /*on*/) { flags_.tls.verify_peer = false; }});
  arguments.add(OptionSpecs{switch_option("image-opts", 0, has_image_options_,
                                          "Each PATH is a list of QEMU's image options"),
                            {"object", 0, OptionSpec::kValue, "TYPE,id=ID,...",
                             "Define a secret or TLS credentials, as in QEMU",
                             [this](const std::string& definition) { objects_.add(definition); }},
                            text_option("tls-creds", 0, "ID", tls_credentials_id_,
                                        "Require TLS with the credentials of this --object")});
  arguments.add(OptionSpec{"config", 0, OptionSpec::kPath, "FILE",
                           "Read this TOML configuration file; SIGHUP reloads it",
                           [this](const std::string& path) { config_path_ = path; }});
}

void ServeOptions::finish(const Arguments& arguments) {
  if (config_path_.empty()) {
    if (operands_.empty()) fail(EINVAL, "give the PATH of something to serve; see --help");
    if (operands_.size() > 1 && arguments.has("export-name")) {
      fail(EINVAL, "-x names a single export; with several paths, write NAME=PATH");
    }
    if (arguments.has("tls-verify-peer") && arguments.has("tls-no-verify-peer"))
      fail(EINVAL,
           "--tls-verify-peer and --tls-no-verify-peer contradict each other; give one of them");
    if (arguments.has("tls-creds")) apply_tls_credentials(arguments);
    return;
  }
  if (!operands_.empty()) fail(EINVAL, "with --config, list {} in that file", operands_.front());
  constexpr std::array kAllowedWithConfig{
      "config", "check-config", "socket",     "bind", "port",    "metrics",  "run",  "user",
      "fork",   "pid-file",     "persistent", "once", "verbose", "progress", "quiet"};
  for (const std::string& flag : arguments.given()) {
    if (std::ranges::count(kAllowedWithConfig, flag) == 0)
      fail(EINVAL, "with --config, leave out --{}, and set {} in that file", flag, key_for(flag));
  }
}

void ServeOptions::apply_tls_credentials(const Arguments& arguments) {
  for (const char* flag :
       {"tls-certificates", "tls-psk", "tls-verify-peer", "tls-no-verify-peer"}) {
    if (arguments.has(flag))
      fail(EINVAL, "--tls-creds and --{} contradict each other; give one of them", flag);
  }
  const std::optional<TlsMode> mode = flags_.tls.mode;
  flags_.tls = objects_.tls_credentials(tls_credentials_id_);
  flags_.tls.mode = mode;
}

void ServeOptions::apply_qemu_name(const std::string& name, ExportConfigBuilder& builder) const {
  try {
    apply_image_options(has_image_options_
                            ? QemuOptions::from_list(name, "file")
                            : QemuOptions::from_json(name.substr(kJsonPrefix.size())),
                        objects_, builder);
  } catch (const Error& error) {
    fail(error.code(), "{}: {}", safe_to_quote(name), error.what());
  }
}

Config ServeOptions::load(MissingPaths missing_paths) const {
  Config config = config_path_.empty() ? flags_ : read_config_file(config_path_, missing_paths);
  for (const StorageName& operand : operands_)
    config.exports.push_back(export_config_of(operand.with_secrets()));
  if (flags_.fixed.metrics) config.fixed.metrics = flags_.fixed.metrics;
  if (!listeners_from_flags().empty()) config.fixed.listeners = listeners_from_flags();
  return config;
}

ExportConfig ServeOptions::export_config_of(const std::string& operand) const {
  ExportConfigBuilder builder = builder_;
  ExportConfig& export_config = builder.config;
  std::error_code ignored;
  // A file that exists is never taken for anything else, whatever its name looks like.
  const auto is_path = [&](const std::string& text) {
    return std::filesystem::exists(text, ignored);
  };
  const auto is_json = [&](const std::string& text) {
    return text.starts_with(kJsonPrefix) && !is_path(text);
  };
  const size_t equals = operand.find('=');
  const bool has_name = equals != std::string::npos && !has_image_options_ && !is_json(operand) &&
                        !is_path(operand) && !protocol_of(operand) && operand.find("://") > equals;
  const std::string path = has_name ? operand.substr(equals + 1) : operand;
  if (has_image_options_ || is_json(path)) {
    apply_qemu_name(path, builder);
  } else {
    export_config.path = path;
  }
  if (has_name) {
    export_config.name = parse_protocol_string(operand.substr(0, equals));
  } else if (operands_.size() > 1 && !names_directory(export_config.path)) {
    export_config.name = base_name_of(export_config.path);
  }
  return builder.finish();
}

std::vector<ListenAddress> ServeOptions::listeners_from_flags() const {
  std::vector<ListenAddress> addresses;
  addresses.reserve(sockets_.size());
  for (const std::string& path : sockets_) addresses.push_back({.path = path, .host = {}});
  for (const std::string& host : hosts_.empty() && port_ ? std::vector<std::string>{""} : hosts_) {
    addresses.push_back({.path = {}, .host = host, .port = port_.value_or(nbd::kDefaultPort)});
  }
  return addresses;
}

}  // namespace diskport
