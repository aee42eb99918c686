#pragma once

#include <memory>

#include "cli/arguments.h"
#include "io/base/interruption.h"
#include "server/control/running_servers.h"

namespace diskport {

// A subcommand, such as `diskport serve`.
class Command {
 public:
  virtual ~Command() = default;

  virtual std::string name() const = 0;
  // Returns the line that --help shows for the command.
  virtual std::string summary() const = 0;
  // Adds the command's flags and operands. Parsing then stores their values in the command.
  virtual void declare(Arguments& arguments) = 0;
  // Whether it takes --progress and -q, and which letter the former has.
  enum class ProgressFlags : uint8_t { kNone, kWithLetter, kWithoutLetter };
  virtual ProgressFlags progress_flags() const { return ProgressFlags::kNone; }
  // Returns the exit code. If it throws, the message is printed and the exit code is 1.
  virtual int run(const Arguments& arguments) = 0;

 protected:
  static OptionSpec json_option(bool& target) {
    return switch_option("json", 0, target, "Print the result as JSON");
  }

  // Returns what reaches the images that are being served.
  Servers* servers() {
    if (!servers_) servers_.emplace(name());
    return &*servers_;
  }

 private:
  std::optional<control::RunningServers> servers_;
};

// A command that works on files and then exits, without serving them.
class OfflineCommand : public Command {
 public:
  int run(const Arguments& arguments) final {
    is_quiet_ = arguments.has("quiet");
    clean_up_on_interrupt();
    Runtime runtime(Aio::kThreads, cache_size());
    return Scheduler(runtime).run(perform());
  }

 protected:
  virtual Task<int> perform() = 0;
  virtual uint64_t cache_size() const { return kDefaultCacheSize; }
  bool is_quiet() const { return is_quiet_; }

 private:
  bool is_quiet_ = false;
};

std::unique_ptr<Command> make_serve_command();
std::unique_ptr<Command> make_reload_command();
std::unique_ptr<Command> make_upgrade_command();
std::unique_ptr<Command> make_attach_command();
std::unique_ptr<Command> make_detach_command();
std::unique_ptr<Command> make_ls_command();
std::unique_ptr<Command> make_cp_command();
std::unique_ptr<Command> make_mount_command();
std::unique_ptr<Command> make_umount_command();
std::unique_ptr<Command> make_list_command();
std::unique_ptr<Command> make_disconnect_command();
std::unique_ptr<Command> make_info_command();
std::unique_ptr<Command> make_volumes_command();
std::unique_ptr<Command> make_convert_command();
std::unique_ptr<Command> make_backup_command();
std::unique_ptr<Command> make_flatten_command();
std::unique_ptr<Command> make_move_command();
std::unique_ptr<Command> make_check_command();
std::unique_ptr<Command> make_index_command();
std::unique_ptr<Command> make_create_command();
std::unique_ptr<Command> make_resize_command();
std::unique_ptr<Command> make_snapshot_command();
std::unique_ptr<Command> make_bitmap_command();

int run_command_line(int argc, const char* const* argv);

}  // namespace diskport
