#pragma once

#include "cli/command.h"

namespace diskport {

// `diskport COMMAND list|ACTION PATH [NAME]`, for things that a qcow2 image holds by name.
class NamedItemCommand : public OfflineCommand {
 public:
  void declare(Arguments& arguments) override;

 protected:
  using Action = std::function<Task<>(File& file, std::string name)>;

  virtual Choices<Action> actions() = 0;
  virtual Task<> list(const Source& source, Json& items) const = 0;

 private:
  Task<int> perform() final;

  std::string action_;
  std::string path_;
  std::string item_;
  bool json_ = false;
};

}  // namespace diskport
