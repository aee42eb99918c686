#include <fcntl.h>

#include "cli/command.h"
#include "cli/remedies.h"
#include "cli/serve_options.h"
#include "io/base/text.h"
#include "io/local/image_lock.h"
#include "io/local/private_directory.h"
#include "server/daemon/daemon.h"
#include "server/daemon/systemd.h"
#include "server/nbd/protocol.h"
#include "server/process/background.h"
#include "server/process/child.h"
#include "server/process/keeper.h"
#include "server/process/pid_file.h"
#include "server/process/unit_instance.h"
#include "server/program/succession.h"

namespace diskport {
namespace {

// A server that has just been killed may still have the sockets and the PID file, along with the
// images. Whatever keeps an image from being opened is reported later.
void await_dying_predecessor(const Config& config) {
  for (const ExportConfig& image : config.exports) {
    std::error_code ignored;
    const std::string& path = image.path.with_secrets();
    const std::filesystem::file_status status = std::filesystem::status(path, ignored);
    if (!is_regular_file(status) && !is_block_file(status)) continue;
    const UniqueFd fd(open(path.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC));
    if (fd) await_dying_writer(fd.get());
  }
}

class ServeCommand final : public Command, private DaemonDelegate {
 public:
  std::string name() const override { return "serve"; }
  std::string summary() const override {
    return "Serve images, archives and directories over NBD until stopped";
  }
  ProgressFlags progress_flags() const override { return ProgressFlags::kWithoutLetter; }

  void declare(Arguments& arguments) override {
    options_.declare(arguments);
    arguments.add(OptionSpecs{
        switch_option("check-config", 0, only_check_, "Validate the configuration file and exit"),
        {"run", 0, OptionSpec::kValue, "COMMAND",
         "Run a shell command with $uri set, and serve until it exits",
         [this](const std::string& text) { command_ = text; }},
        {"user", 0, OptionSpec::kValue, "USER",
         "Switch to this user once files and sockets are open",
         [this](const std::string& user) { user_ = find_user(user); }},
        {"systemd-instance", 0, OptionSpec::kPath, "NAME",
         "Serve the image of this instance of diskport@.service",
         [this](const std::string& name) { instance_.emplace(name); }},
        switch_option("fork", 0, fork_, "Go into the background once clients can connect"),
        text_option("pid-file", 0, "FILE", pid_path_,
                    "Write the process ID to this file once clients can connect"),
        switch_option("once", 0, once_, "Exit when the last client has left"),
        switch_option("persistent", 't', persistent_,
                      "Keep running without clients, even with --once (default)")});
  }

  int run(const Arguments& arguments) override {
    if (command_ && fork_) fail(EINVAL, "--run and --fork contradict each other; give one of them");
    once_ &= !persistent_;
    if (command_ && once_) fail(EINVAL, "--run and --once contradict each other; give one of them");
    if (only_check_ && options_.config_path().empty())
      fail(EINVAL, "--check-config needs --config FILE");
    systemd::PassedDescriptors passed = systemd::take_descriptors();
    keeps_stderr_ = arguments.has("verbose");
    // Fork before any thread is started.
    if (fork_ && !only_check_ && !is_inheriting()) background_.emplace();
    if (fork_ && !keeps_stderr_ && is_inheriting() && kind_of_start() != StartKind::kRehearsal)
      log::switch_to_syslog();
    // What an earlier server has left is recovered even if the configuration has a mistake by now.
    KeeperProcess keeper({.user = user_, .logs_to_syslog = fork_ && !keeps_stderr_},
                         std::move(passed.stored));
    if (instance_) options_.add_image_and_socket(instance_->image(), instance_->socket());
    options_.finish(arguments);
    if (!options_.config_path().empty()) word_remedies_as_keys();
    Config config = load_config();
    if (only_check_) {
      fmt::print("{}: the configuration is valid\n", options_.config_path());
      return 0;
    }
    if (config.exports.size() == 1) export_name_ = config.exports.front().name;
    if (!systemd::is_supervised() && !is_inheriting()) await_dying_predecessor(config);
    if (!pid_path_.empty() && !is_inheriting()) pid_file_.emplace(pid_path_);
    Daemon::Start start{std::move(passed.sockets), user_, &keeper};
    return Daemon(*this, std::move(config), std::move(start)).run();
  }

 private:
  Config load_config() override {
    Config config = options_.load(only_check_ ? MissingPaths::kRefuse : MissingPaths::kTolerate);
    config.logs_clients |= instance_.has_value();
    std::vector<ListenAddress>& listeners = config.fixed.listeners;
    if (listeners.empty()) listeners.push_back(default_listener());
    return config;
  }

  ListenAddress default_listener() {
    if (!command_) return {.path = {}, .host = {}, .port = nbd::kDefaultPort};
    if (!private_directory_) {
      const std::string& directory = private_directory_.emplace().path();
      if (user_ && chown(directory.c_str(), user_->id, user_->group) != 0)
        fail_system(errno, "{}: cannot hand it to the user", directory);
    }
    return {.path = private_directory_->path() + "/socket", .host = {}};
  }

  void on_listening() override {
    if (instance_) instance_->link_socket();
    if (pid_file_) pid_file_->publish();
    if (std::optional<Heirloom> kept = inherited("pid file")) pid_file_.emplace(std::move(*kept));
  }

  void bequeath(Estate& estate) override {
    if (command_) fail(ENOTSUP, "it serves only until the command of --run ends; wait for that");
    if (pid_file_) estate.emplace("pid file", pid_file_->heirloom());
  }

  Task<int> run(Server& server, std::vector<const Listener*> listeners) override {
    if (background_) background_->ready(keeps_stderr_);
    if (command_)
      co_return co_await run_command(
          listeners, server.shared_state().snapshot()->tls_mode == TlsMode::kRequire);
    if (once_) server.when_last_client_has_left([this] { interrupt(); });
    while (!is_interrupted_) co_await interrupted_.wait();
    co_return 0;
  }

  // Runs the command of --run, with the same environment variables that nbdkit sets.
  Task<int> run_command(const std::vector<const Listener*>& listeners, bool needs_tls) {
    std::string socket;
    std::string port;
    for (const Listener* listener : listeners) {
      const ListenAddress& address = listener->address();
      if (socket.empty()) socket = address.path;
      if (port.empty() && address.path.empty()) port = std::to_string(address.port);
    }
    std::vector<std::string> variables(4);
    variables[0] = "uri=" + listeners.front()->uri(valid_utf8(export_name_), needs_tls);
    variables[1] = "unixsocket=" + socket;
    variables[2] = "port=" + port;
    variables[3] = "exportname=" + export_name_;
    child_.emplace(*command_, std::move(variables));
    const int code = co_await run_blocking([this] { return child_->wait(); });
    child_.reset();
    co_return code;
  }

  void interrupt() override {
    if (child_) child_->terminate();
    is_interrupted_ = true;
    interrupted_.notify_all();
  }

  ServeOptions options_;
  std::optional<std::string> command_;
  std::optional<User> user_;
  std::string pid_path_;
  bool only_check_ = false;
  bool persistent_ = false;
  bool once_ = false;
  bool fork_ = false;

  std::string export_name_;
  std::optional<PrivateDirectory> private_directory_;
  std::optional<Background> background_;
  std::optional<PidFile> pid_file_;
  std::optional<UnitInstance> instance_;
  bool keeps_stderr_ = false;
  std::optional<Child> child_;
  Condition interrupted_;
  bool is_interrupted_ = false;
};

}  // namespace

std::unique_ptr<Command> make_serve_command() { return std::make_unique<ServeCommand>(); }

}  // namespace diskport
