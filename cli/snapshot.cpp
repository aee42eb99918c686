#include "cli/named_item_command.h"

namespace diskport {
namespace {

class SnapshotCommand final : public NamedItemCommand {
 public:
  std::string name() const override { return "snapshot"; }
  std::string summary() const override {
    return "List, create, revert to or delete an image's internal snapshots";
  }

 private:
  Choices<ImageEdit::Kind> actions() const override {
    return {{"create", ImageEdit::kCreateSnapshot},
            {"revert", ImageEdit::kRevertSnapshot},
            {"delete", ImageEdit::kDeleteSnapshot}};
  }

  Task<> list(const ProbedFile& probed, Json& items) const override {
    return probed.driver->snapshots()->list(*probed.headers, items);
  }
};

}  // namespace

std::unique_ptr<Command> make_snapshot_command() { return std::make_unique<SnapshotCommand>(); }

}  // namespace diskport
