#include "io/remote/url.h"

#include <gtest/gtest.h>

#include "io/base/error.h"

namespace diskport::test {
namespace {

TEST(Url, IsTakenApartAndEncoded) {
  const Url url = Url::parse("HTTPS://an@na:p%40@Example.com:443/a b/%41?x=y#part");
  EXPECT_EQ(url.user_info, "an@na:p%40");
  EXPECT_EQ(url.name(), "https://example.com/a%20b/%41");
  EXPECT_EQ(url.target(), "https://example.com/a%20b/%41?x=y");
  EXPECT_EQ(Url::parse("http://[::1]:8080?a").target(), "http://[::1]:8080/?a");
  for (const char* bad : {"http://", "http://a b/", "http://a:b/c@d/", "http://a\\b/", "ftp://a/"})
    EXPECT_THROW(Url::parse(bad), Error) << bad;
}

TEST(Url, IsAllowedOnlyIfItStaysWithinAPrefix) {
  const std::vector<std::string> prefixes{"https://a.example", "http://b/in/", "s3://bucket"};
  for (const char* url :
       {"https://a.example/x", "http://b/in/x..y", "http://b/in/x?to=/../", "s3://bucket/k"})
    EXPECT_TRUE(is_allowed_url(url, prefixes)) << url;
  for (const char* url :
       {"https://a.example.net/x", "https://a.example@c/x", "https://a.example:8/x", "http://b/inn",
        "s3://bucket2/k", "http://b/in/../x", "http://b/in/%2E%2e%2fx", "http://b/in/..\\x",
        "http://b/in/..;/x", "s3://bucket/?/../k"})
    EXPECT_FALSE(is_allowed_url(url, prefixes)) << url;
}

TEST(Url, ARelativeNameCannotLeaveTheServer) {
  EXPECT_EQ(path_relative_to("/a/b/top", "./c//../../d"), "/a/d");
  EXPECT_THROW(path_relative_to("/a/top", "../../d"), Error);
  EXPECT_THROW(path_relative_to("/a/top", "/a/d"), Error);
}

}  // namespace
}  // namespace diskport::test
