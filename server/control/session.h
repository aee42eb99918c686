#pragma once

#include <deque>
#include <nlohmann/json.hpp>

#include "formats/commands/freeze.h"
#include "io/base/buffer.h"
#include "io/base/json.h"
#include "server/control/host.h"

namespace diskport::control {

// Answers the requests of one command, one at a time. It uses no socket, and its calls may block.
//
// To get views, a command sends "prepare" for each image and then one "freeze". It then names a
// view by its place in that order. The views last until each is closed, or the session is.
class Session {
 public:
  static constexpr size_t kMaxViews = 256;

  struct Reply {
    Json message = Json::object();
    Buffer payload{};
  };

  // `hang_up` ends the session from another thread. `tell` sends a job's progress ahead of its
  // reply, and returns false if the command has gone.
  Session(Host& host, pid_t process, std::function<void()> hang_up,
          std::function<bool(const Json&)> tell)
      : host_(host),
        jobs_(host.jobs()),
        process_(process),
        hang_up_(std::move(hang_up)),
        tell_(std::move(tell)) {}

  // A failure becomes the reply.
  Task<Reply> answer(const Json& request, UniqueFd descriptor);
  // This must be awaited before the session is destroyed.
  Task<> close();

 private:
  struct View {
    FileId file;
    std::string command;
    ViewRequest request;
    std::shared_ptr<File> scratch;

    ImagePool::Lease image{};
    std::shared_ptr<FrozenView> frozen{};  // Null before "freeze" and after "close".
    std::unique_ptr<Jobs::Entry> job{};
  };

  Task<> dispatch(const Json& request, UniqueFd descriptor, Reply& reply);
  Task<> list(Json& reply);
  Task<> disconnect(uint64_t id);
  Task<> reload(Json& reply);
  Task<> edit(const Json& request, Json& reply);
  Task<> run(const Json& request);
  void require_no_sole_editor(const OpenedImage& image) const;
  Task<> require_no_readers(const ImagePool::Custody& custody, const ImageEdit& edit);
  Task<> require_sole_editor(const OpenedImage& image, const JobRequest& job);
  void prepare(const Json& request, UniqueFd scratch);
  Task<> freeze_all(Json& reply);
  View& view_in(const Json& request);
  static Task<> read(View& view, const Json& request, Buffer& payload);
  static Task<> status(View& view, const Json& request, Json& reply);
  static void changes(const View& view, const Json& request, Json& reply);
  static Task<> close_view(View& view);

  Host& host_;
  Jobs& jobs_;
  const pid_t process_;
  const std::function<void()> hang_up_;
  const std::function<bool(const Json&)> tell_;
  std::deque<View> views_;
  bool is_frozen_ = false;
};

}  // namespace diskport::control
