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
  virtual Choices<ImageEdit::Kind> actions() const = 0;
  // Adds what the flags say, or refuses the edit.
  virtual void complete(ImageEdit& /*edit*/) const {}
  // REQUIRES: the file's format has such items.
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
