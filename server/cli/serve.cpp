#include "server/cli/command.h"
#include "server/cli/common_flags.h"
#include "server/daemon.h"
#include "server/nbd/protocol.h"
#include "server/process/background.h"

namespace diskport {
namespace {

class ServeCommand final : public Command {
 public:
  std::string name() const override { return "serve"; }
  std::string summary() const override { return "Serve images and archives until SIGTERM"; }

  void declare(Arguments& arguments) override {
    arguments.operands("PATH", operands_, "[NAME=]PATH of each image or archive");
    serving_.declare(arguments, settings_);
    arguments.option(
        "-k,--socket", "PATH", [this](const std::string& path) { sockets_.emplace_back(path); },
        "Listen on a Unix socket");
    arguments.option(
        "-b,--bind", "ADDRESS", [this](const std::string& host) { hosts_.push_back(host); },
        "Listen on this address (loopback)");
    arguments.option(
        "-p,--port", "PORT",
        [this](const std::string& port) {
          port_ = static_cast<uint16_t>(parse_number(port, 0, UINT16_MAX));
        },
        "Listen on this TCP port (10809); 0 picks a free one");
    arguments.option(
        "-x,--export-name", "NAME",
        [this](const std::string& name) { export_name_ = parse_protocol_string(name); },
        "Name the export of a single PATH");
    arguments.option(
        "-D,--description", "TEXT",
        [this](const std::string& text) { description_ = parse_protocol_string(text); },
        "Describe the exports to clients");
    arguments.option(
        "-e,--shared", "N",
        [this](const std::string& count) {
          settings_.limits.connections = parse_number(count, 0, INT32_MAX);
        },
        "Take at most N connections (1024); 0 for no limit");
    arguments.flag("-A,--allocation-depth", allocation_depth_, "Offer qemu:allocation-depth");
    arguments.flag("-t,--persistent", persistent_, "Changes nothing: the server always stays up");
    arguments.flag("--fork", fork_, "Go into the background once clients can connect");
    arguments.text("--pid-file", "FILE", pid_file_, "Write the server's process ID there");
  }

  int run(const Arguments& arguments) override {
    settings_.shares = shares();
    settings_.listeners = listeners();
    const bool is_verbose = std::ranges::count(arguments.given(), "--verbose") != 0;
    std::optional<Background> background;
    if (fork_) background.emplace();
    std::optional<PidFile> pid_file;
    if (!pid_file_.empty()) pid_file.emplace(pid_file_);
    return Daemon(std::move(settings_)).run([&] {
      if (background) background->ready(is_verbose);
    });
  }

 private:
  std::vector<ShareSettings> shares() const {
    if (operands_.empty()) fail(EINVAL, "give the PATH of something to serve; see --help");
    if (operands_.size() > 1 && !export_name_.empty()) {
      fail(EINVAL, "-x names a single export; with several paths, write NAME=PATH");
    }
    std::vector<ShareSettings> shares;
    for (const std::string& operand : operands_) shares.push_back(share_of(operand));
    return shares;
  }

  ShareSettings share_of(const std::string& operand) const {
    ShareSettings share = serving_.share();
    share.exported.description = description_;
    share.exported.allocation_depth = allocation_depth_;
    share.name = export_name_;
    share.path = operand;
    std::error_code ignored;
    const size_t equals = operand.find('=');
    if (equals != std::string::npos && !std::filesystem::exists(share.path, ignored)) {
      share.name = parse_protocol_string(operand.substr(0, equals));
      share.path = operand.substr(equals + 1);
    } else if (operands_.size() > 1) {
      share.name = share.path.filename();
    }
    return share;
  }

  std::vector<ListenAddress> listeners() const {
    std::vector<ListenAddress> addresses;
    for (const std::string& path : sockets_) addresses.push_back({.path = path, .host = {}});
    std::vector<std::string> hosts = hosts_;
    if (hosts.empty() && (port_ || sockets_.empty())) hosts.emplace_back();
    for (const std::string& host : hosts) {
      addresses.push_back({.path = {}, .host = host, .port = port_.value_or(nbd::kDefaultPort)});
    }
    return addresses;
  }

  Settings settings_;
  ServingFlags serving_;
  std::vector<std::string> operands_;
  std::vector<std::string> sockets_;
  std::vector<std::string> hosts_;
  std::optional<uint16_t> port_;
  std::string export_name_;
  std::string description_;
  std::string pid_file_;
  bool allocation_depth_ = false;
  bool persistent_ = false;
  bool fork_ = false;
};

}  // namespace

std::unique_ptr<Command> make_serve_command() { return std::make_unique<ServeCommand>(); }

}  // namespace diskport
