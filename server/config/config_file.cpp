#include "server/config/config_file.h"

#include <toml++/toml.h>

#include "formats/image/locate.h"
#include "io/base/heritage.h"
#include "io/base/log.h"
#include "io/base/text.h"
#include "io/crypto/secret.h"
#include "io/remote/url.h"
#include "server/config/option_spec.h"
#include "server/config/user.h"
#include "server/exports/catalog.h"
#include "server/nbd/protocol.h"
#include "server/tls/psk_file.h"
#include "server/tls/tls_context.h"

namespace diskport {
namespace {

// The most of a line that a syntax error quotes.
constexpr size_t kMaxQuotedLength = 80;
constexpr uint64_t kMaxNegotiationSeconds = 3600;

// Returns an option that exists only in the configuration file, and so has no help text.
OptionSpec value_option(std::string name, std::function<void(const std::string&)> set,
                        OptionSpec::Kind kind = OptionSpec::kValue) {
  return {std::move(name), 0, kind, "", "", std::move(set)};
}

OptionSpec renamed(OptionSpec spec, std::string name) {
  spec.name = std::move(name);
  return spec;
}

class ConfigReader {
 public:
  ConfigReader(std::filesystem::path path, MissingPaths missing_paths)
      : path_(std::move(path)), missing_paths_(missing_paths) {}

  Config read() {
    const toml::table root = parse();
    config_.logs_clients = true;
    apply(root, {aio_option(config_), metrics_option(config_), log_clients_option(config_)},
          {"listen", "tls", "limits", "export"});
    for (const toml::table* table : tables_at(root, "listen")) read_listener(*table);
    for (const toml::table* table : tables_at(root, "limits")) read_limits(*table);
    for (const toml::table* table : tables_at(root, "tls")) read_tls(*table);
    // Exports come last, because their access rules are checked against the TLS configuration.
    for (const toml::table* table : tables_at(root, "export")) read_export(*table);
    return std::move(config_);
  }

 private:
  toml::table parse() {
    const std::optional<Heirloom> in_force = inherited(kConfigBequest);
    config_.text = std::make_shared<Secret>(in_force ? Secret(as_bytes(in_force->text))
                                                     : read_secret_file(path_));
    const std::string_view text = plain_text(as_text(config_.text->bytes()), path_);
    try {
      return toml::parse(text);
    } catch (const toml::parse_error& error) {
      const size_t number = error.source().begin.line;
      std::string_view line = text;
      for (size_t skipped = 1; skipped < number; ++skipped)
        line.remove_prefix(std::min(line.find('\n'), line.size() - 1) + 1);
      // A URL that has been cut short no longer shows where its password ends.
      const std::string quoted = safe_to_quote(line.substr(0, line.find_first_of("\r\n")));
      fail(EINVAL, "{}:{}: {}: this is not valid TOML: {}", path_.native(), number,
           quoted.substr(0, kMaxQuotedLength), error.description());
    }
  }

  std::string place_of(const toml::node& node, std::string_view key) const {
    return fmt::format("{}:{}: {}", path_.native(), node.source().begin.line, key);
  }

  [[noreturn]] void reject(const toml::node& node, std::string_view key,
                           std::string_view cause) const {
    fail(EINVAL, "{}: {}", place_of(node, key), cause);
  }

  // Runs `action`, and adds the file, the line and the key to any Error that it throws.
  template <typename Action>
  void attribute_errors_to(const toml::node& node, std::string_view key, Action action) const {
    try {
      action();
    } catch (const Error& error) {
      reject(node, key, error.what());
    }
  }

  // Returns the tables under `key`, which may be absent, one table, or an array of tables.
  std::vector<const toml::table*> tables_at(const toml::table& parent, std::string_view key) const {
    std::vector<const toml::table*> tables;
    const toml::node* node = parent.get(key);
    if (node == nullptr) return tables;
    if (const toml::array* array = node->as_array()) {
      for (const toml::node& element : *array) tables.push_back(element.as_table());
    } else {
      tables.push_back(node->as_table());
    }
    if (std::ranges::count(tables, nullptr) != 0)
      reject(*node, key,
             key.starts_with("allow-")
                 ? R"(it must be a list of rules, such as [{ address = "192.0.2.0/24" }])"
                 : "it must be a table, or a list of tables");
    return tables;
  }

  // Checks the value's type, and passes it to the option as the text that its flag would have.
  void set(const OptionSpec& spec, const toml::node& node) const {
    std::string text;
    if (spec.kind == OptionSpec::kSwitch) {
      if (!node.is_boolean()) reject(node, spec.name, "it must be true or false, without quotes");
      text = node.as_boolean()->get() ? "on" : "off";
    } else if (node.is_integer() && spec.kind == OptionSpec::kValue) {
      text = std::to_string(node.as_integer()->get());
    } else if (node.is_string()) {
      text = node.as_string()->get();
    } else {
      reject(node, spec.name, "it must be a string in quotes");
    }
    if (text.find('\0') != std::string::npos || (spec.is_path() && text.empty())) {
      reject(node, spec.name, "it is empty or has a NUL in it");
    }
    const std::string path = path_.parent_path() / text;
    std::error_code ignored;
    const bool is_remote = spec.kind == OptionSpec::kLocation && protocol_of(text) &&
                           !std::filesystem::exists(path, ignored);
    attribute_errors_to(node, spec.name,
                        [&] { spec.take(spec.is_path() && !is_remote ? path : text); });
  }

  // Sets an option for each key of `table`. An unknown key is an error unless it is among `others`,
  // which the caller reads itself.
  void apply(const toml::table& table, const OptionSpecs& specs,
             std::vector<std::string> others = {}) const {
    for (const auto& [key, node] : table) {
      const auto spec = std::ranges::find(specs, key.str(), &OptionSpec::name);
      if (spec != specs.end() && spec->is_repeatable && node.is_array()) {
        for (const toml::node& element : *node.as_array()) set(*spec, element);
      } else if (spec != specs.end()) {
        set(*spec, node);
      } else if (std::ranges::count(others, key.str()) == 0) {
        std::string known;
        for (const OptionSpec& other : specs) known += " " + other.name;
        for (const std::string& other : others) known += " " + other;
        reject(node, key.str(), "there is no such key here; there are:" + known);
      }
    }
  }

  void read_listener(const toml::table& table) {
    ListenAddress address{.path = {}, .host = {}, .port = nbd::kDefaultPort};
    apply(
        table,
        {value_option(
             "socket", [&](const std::string& path) { address.path = path; }, OptionSpec::kPath),
         value_option("address", [&](const std::string& host) { address.host = parse_host(host); }),
         value_option("port", [&](const std::string& port) { address.port = parse_port(port); })});
    if (table.contains("socket") && table.size() > 1) {
      reject(table, "socket",
             "a socket has no address or port; give those a [[listen]] of their own");
    }
    config_.fixed.listeners.push_back(address);
  }

  void read_limits(const toml::table& table) {
    const auto set_time = [this](const std::string& seconds) {
      config_.limits.negotiation_time =
          std::chrono::seconds(parse_number(seconds, 1, kMaxNegotiationSeconds));
    };
    apply(table, {renamed(connections_option(config_), "connections"), cache_size_option(config_),
                  value_option("negotiation-seconds", set_time)});
  }

  void read_tls(const toml::table& table) {
    apply(table, tls_options(config_.tls));
    // The credentials are loaded here only so that an error can name the key that is at fault.
    const toml::node* keys = table.get("psk");
    if (keys != nullptr && config_.tls.effective_mode() != TlsMode::kOff)
      attribute_errors_to(*keys, "psk", [this] { read_psk_file(config_.tls.psk_file); });
    const auto load = [this] { TlsContext::load(config_.tls); };
    if (const toml::node* directory = table.get("certificates")) {
      attribute_errors_to(*directory, "certificates", load);
    } else {
      attribute_errors_to(table, "tls", load);
    }
  }

  std::vector<AccessRule> read_rules(const toml::table& parent, std::string_view key) const {
    const bool has_tls = config_.tls.effective_mode() != TlsMode::kOff;
    std::vector<AccessRule> rules;
    for (const toml::table* table : tables_at(parent, key)) {
      AccessRule& rule = rules.emplace_back();
      apply(*table,
            {value_option(
                 "address",
                 [&](const std::string& range) { rule.address = AddressRange::parse(range); }),
             value_option("certificate", [&](const std::string& name) { rule.certificate = name; }),
             value_option("psk-user", [&](const std::string& name) { rule.psk_user = name; }),
             value_option("unix-user",
                          [&](const std::string& name) { rule.unix_user = find_user(name).id; })});
      if (rule.certificate && !(has_tls && config_.tls.verifies_peers())) {
        reject(*table, "certificate", "no client can match it; set verify-peer = true under [tls]");
      }
      if (rule.psk_user && (!has_tls || config_.tls.psk_file.empty())) {
        reject(*table, "psk-user", "no client can match it; set psk under [tls]");
      }
      if (rule.address && rule.unix_user) {
        reject(*table, "unix-user", "no client has an address too; make two rules of it");
      }
    }
    return rules;
  }

  void warn_of_surprising_rules(const toml::table& table, const ExportConfigBuilder& builder,
                                bool is_directory) const {
    const toml::node* writers = table.get("allow-write");
    if (writers == nullptr) return;
    const auto warn = [&](std::string_view text) {
      log::warning("{}: {}", place_of(*writers, "allow-write"), text);
    };
    if (builder.config.access.writers.empty()) {
      if (!table.contains("allow-read"))
        warn("nobody may read either; to only forbid writes, set read-only = true instead");
    } else if (is_directory && !builder.writable && !builder.config.open.temporary_overlay) {
      warn("a directory stays read-only until you set writable = true");
    }
  }

  // A directory that is missing may be on a mount that is down, which must not stop the other
  // exports.
  static void tolerate_missing_directory(OptionSpec& allow_path, PathPolicy& policy) {
    allow_path.set = [set = allow_path.set, &policy](const std::string& path) {
      try {
        set(path);
      } catch (const Error& error) {
        log::warning("allow-path: {}", error.what());
        policy.allowed_directories.push_back(
            (std::filesystem::absolute(path) / "").lexically_normal().parent_path());
      }
    };
  }

  // Makes the option also record where the file gives each of its paths.
  void record_origins(OptionSpec& spec, const toml::table& table, ExportConfig& config) const {
    spec.set = [this, set = spec.set, key = spec.name, &table, &config](const std::string& path) {
      config.origins.insert(key == "path" ? config.origins.begin() : config.origins.end(),
                            {StorageName(path).shown(), place_of(*table.get(key), key)});
      set(path);
    };
  }

  void read_export(const toml::table& table) {
    ExportConfigBuilder builder;
    OptionSpecs specs{
        text_option("name", 0, "", builder.config.name, ""),
        value_option(
            "path",
            [&](const std::string& path) {
              if (missing_paths_ == MissingPaths::kRefuse && !table.contains("restore-to"))
                locate(path);
              builder.config.path = path;
            },
            OptionSpec::kLocation)};
    for (OptionSpec& spec : builder.disk_options()) specs.push_back(std::move(spec));
    for (OptionSpec& spec : builder.export_options()) specs.push_back(std::move(spec));
    for (OptionSpec& spec : specs) {
      if (spec.name == "allow-path" && missing_paths_ == MissingPaths::kTolerate)
        tolerate_missing_directory(spec, builder.config.open.paths);
      if (spec.is_path()) record_origins(spec, table, builder.config);
    }
    apply(table, specs, {"allow-read", "allow-write"});
    if (builder.config.path.empty()) reject(table, "path", "every [[export]] needs one");
    const bool is_directory = names_directory(builder.config.path);
    if (!table.contains("name") && !is_directory)
      builder.config.name = base_name_of(builder.config.path);
    if (table.contains("allow-read") || table.contains("allow-write")) {
      builder.config.access = {read_rules(table, "allow-read"), read_rules(table, "allow-write")};
      warn_of_surprising_rules(table, builder, is_directory);
    }
    if (std::error_code ignored;
        is_directory || (!names_remote(builder.config.path) &&
                         !std::filesystem::exists(builder.config.path.with_secrets(), ignored))) {
      builder.config.if_directory = {.name = table.contains("name") ? builder.config.name : "",
                                     .writable = builder.is_writable(/*is_directory=*/true)};
    }
    attribute_errors_to(table, "export", [&] { config_.exports.push_back(builder.finish()); });
    attribute_errors_to(table.contains("name") ? *table.get("name") : table, "name",
                        [this] { require_distinct_names(config_.exports); });
  }

  const std::filesystem::path path_;
  const MissingPaths missing_paths_;
  Config config_;
};

}  // namespace

Config read_config_file(const std::filesystem::path& path, MissingPaths missing_paths) {
  return ConfigReader(path, missing_paths).read();
}

}  // namespace diskport
