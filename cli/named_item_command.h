#pragma once

#include "cli/command.h"
#include "formats/image/probe.h"

namespace diskport {

// The base of the commands for named items in an image, such as snapshots and bitmaps. They have
// the form `diskport COMMAND list|ACTION PATH [NAME]`.
class NamedItemCommand : public OfflineCommand {
 public:
  void declare(Arguments& arguments) override;

 protected:
  using Action = std::function<Task<>(const Driver& driver, File& file, std::string name)>;

  virtual bool is_supported_by(const Driver& driver) const = 0;
  // REQUIRES, for the actions and for list(): is_supported_by() holds for the file's driver.
  virtual Choices<Action> actions() = 0;
  virtual Task<> list(const ProbedFile& probed, Json& items) const = 0;

 private:
  Task<int> perform() final;

  std::string action_;
  StorageName path_;
  std::string item_;
  OpenOptions options_;
  bool json_ = false;
};

}  // namespace diskport
