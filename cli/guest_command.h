#pragma once

#include "cli/command.h"
#include "io/base/log.h"
#include "server/mount/temporary_mount.h"

namespace diskport {

// A command that reads a guest's files by the paths that the guest has for them.
class GuestCommand : public Command {
 public:
  ProgressFlags progress_flags() const final { return ProgressFlags::kWithLetter; }

 protected:
  void declare_common_flags(Arguments& arguments) {
    const auto set_volume = [this](const std::string& name) {
      if (name.empty()) fail(EINVAL, "the name is empty");
      volume_ = name;
    };
    arguments.add({"volume", 0, OptionSpec::kValue, "NAME",
                   "Take this volume for the root, as `diskport volumes` names it", set_volume});
    arguments.add(settings_.specs());
  }

  // REQUIRES: no other thread has been started.
  const MountSettings& prepare_to_mount() {
    settings_.choose_way();
    settings_.builder.config.open.servers = servers();
    // A pipe gives its passphrase only once, and each backup may get a process of its own.
    PassphraseOptions& passphrases = settings_.builder.config.open.passphrases;
    passphrases.known = std::make_shared<std::vector<Secret>>();
    Keyring(passphrases).load_given();
    clean_up_on_interrupt();
    return settings_;
  }

  // Logs a failure that does not end the command, and makes its exit code 1.
  void report_failure(const std::string& message) {
    halt_if_interrupted();
    log::error("{}", message);
    exit_code_ = 1;
  }

  const std::string& volume() const { return volume_; }
  int exit_code() const { return exit_code_; }

 private:
  MountSettings settings_;
  std::string volume_;
  int exit_code_ = 0;
};

}  // namespace diskport
