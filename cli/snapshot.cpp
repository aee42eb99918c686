#include "cli/named_item_command.h"
#include "formats/qcow2/description.h"
#include "formats/qcow2/edit/snapshots.h"

namespace diskport {
namespace {

class SnapshotCommand final : public NamedItemCommand {
 public:
  std::string name() const override { return "snapshot"; }
  std::string summary() const override {
    return "List, create, revert to or delete a qcow2 image's internal snapshots";
  }

 private:
  Choices<Action> actions() override {
    return {{"create", qcow2::create_snapshot},
            {"revert", qcow2::revert_to_snapshot},
            {"delete", qcow2::delete_snapshot}};
  }

  Task<> list(const Source& source, Json& items) const override {
    return qcow2::describe_snapshots(*source.file, items);
  }
};

}  // namespace

std::unique_ptr<Command> make_snapshot_command() { return std::make_unique<SnapshotCommand>(); }

}  // namespace diskport
