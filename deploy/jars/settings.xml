<!-- Some of Beam's POMs name repositories of their own. Everything comes from `central`
     (or the user's mirror of it), so send the others to a folder that is always empty. -->
<settings xmlns="http://maven.apache.org/SETTINGS/1.0.0">
  <mirrors>
    <mirror>
      <id>nowhere</id>
      <mirrorOf>*,!central</mirrorOf>
      <url>file:///dev/null</url>
    </mirror>
  </mirrors>
</settings>
